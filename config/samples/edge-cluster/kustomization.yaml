# An edge cluster on a hub's group. Install the chart with vice.enabled=false, and
# bring plant-1.yaml from the hub, as ../hub says.
#
#   kubectl label node NODE example.com/role=robot
#   kubectl apply -k config/samples/edge-cluster
#   kubectl coda join --filename plant-1.yaml
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- volume.yaml
- robot.yaml
