---
# It has no rights. On OpenShift an account of its own keeps its privileges from other pods.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubecoda-keeper
  namespace: kubecoda-system
