---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubecoda-node
rules:
- apiGroups:
  - ""
  resources:
  - nodes
  verbs:
  - list
  - watch
- apiGroups:
  - certificates.k8s.io
  resources:
  - certificatesigningrequests
  verbs:
  - create
  - list
  - watch
- apiGroups:
  - kubecoda.io
  resources:
  - codanodes
  verbs:
  - create
  - get
  - list
  - watch
- apiGroups:
  - kubecoda.io
  resources:
  - codanodes/status
  verbs:
  - patch
- apiGroups:
  - kubecoda.io
  resources:
  - codavolumes
  - hoardprofiles
  - volumestoragegroups
  verbs:
  - list
  - watch
