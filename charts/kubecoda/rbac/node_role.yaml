---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubecoda-node
rules:
- apiGroups:
  - kubecoda.io
  resources:
  - codavolumes
  - volumestoragegroups
  verbs:
  - list
  - watch
