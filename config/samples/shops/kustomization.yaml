# Models pushed to shops. A job in the data centre writes them, and every shop has
# them before its link fails, whether or not a pod there has read them.
#
#   kubectl label node NODE example.com/kind=shop
#   kubectl apply -k config/samples/shops
#   kubectl wait --namespace shops --for=condition=Complete job/trainer --timeout=5m
#   kubectl coda hoard wait --namespace shops models
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- volume.yaml
- trainer.yaml
- till.yaml
