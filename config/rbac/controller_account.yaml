---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubecoda-controller
  namespace: kubecoda-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: kubecoda-controller
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: kubecoda-controller
subjects:
- kind: ServiceAccount
  name: kubecoda-controller
  namespace: kubecoda-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: kubecoda-controller
  namespace: kubecoda-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: kubecoda-controller
subjects:
- kind: ServiceAccount
  name: kubecoda-controller
  namespace: kubecoda-system
