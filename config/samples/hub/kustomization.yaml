# The hub of an edge cluster that runs no Vice; ../edge-cluster is the other half.
#
#   kubectl label node NODE example.com/role=office
#   kubectl apply -k config/samples/hub
#   kubectl wait --namespace office --for=condition=Ready codavolume/orders --timeout=5m
#   kubectl coda invite plant-1 --volume office/orders --filename plant-1.yaml
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- volume.yaml
- planner.yaml
