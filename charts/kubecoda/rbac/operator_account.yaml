---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubecoda-operator
  namespace: kubecoda-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: kubecoda-operator
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: kubecoda-operator
subjects:
- kind: ServiceAccount
  name: kubecoda-operator
  namespace: kubecoda-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: kubecoda-operator
  namespace: kubecoda-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: kubecoda-operator
subjects:
- kind: ServiceAccount
  name: kubecoda-operator
  namespace: kubecoda-system
