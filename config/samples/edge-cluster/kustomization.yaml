# An edge cluster on a hub's group. Install the chart with vice.enabled=false, and
# bring hub.yaml from the hub, as ../hub says.
#
#   kubectl label node NODE example.com/role=robot
#   kubectl apply --namespace kubecoda-system -f hub.yaml
#   kubectl apply -k config/samples/edge-cluster
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- volume.yaml
- robot.yaml
