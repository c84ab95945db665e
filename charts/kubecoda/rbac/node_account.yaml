---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubecoda-node
  namespace: kubecoda-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: kubecoda-node
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: kubecoda-node
subjects:
- kind: ServiceAccount
  name: kubecoda-node
  namespace: kubecoda-system
