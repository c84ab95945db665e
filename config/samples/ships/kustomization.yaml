# Telemetry collected from ships. Each appends to its own log, at sea as in port, and
# a collector ashore sees the logs grow whenever there is a link.
#
#   kubectl label node NODE example.com/kind=ship
#   kubectl apply -k config/samples/ships
#   kubectl logs --namespace ships --follow deployment/collector
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- claim.yaml
- logger.yaml
- collector.yaml
