# The hub of an edge cluster that runs no Vice; ../edge-cluster is the other half.
#
#   kubectl label node NODE example.com/role=office
#   kubectl apply -k config/samples/hub
#   kubectl wait --namespace office --for=condition=Ready codavolume/orders --timeout=5m
#   volume=$(kubectl get --namespace office codavolume/orders -o 'jsonpath={.status.volumeName}')
#   kubectl get --namespace kubecoda-system secret/plants-vice-ca -o json |
#     coda pki site plant-1 --ca - --volume "$volume" --server NODE_IP:30243 --name hub > hub.yaml
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- volume.yaml
- planner.yaml
