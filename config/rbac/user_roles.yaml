---
# Whoever may view a namespace sees its volumes, but not their files, which may be as secret as a Secret.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubecoda-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
- apiGroups: [kubecoda.io]
  resources: [codavolumes]
  verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubecoda-files-reader
rules:
- apiGroups: [kubecoda.io]
  resources: [codavolumes]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  verbs: [get, list]
- apiGroups: [kubecoda.io]
  resources: [codaaccessrequests]
  verbs: [create, get]
- apiGroups: [kubecoda.io]
  resources: [codavolumes/files]
  verbs: [get]
---
# Whoever may edit a namespace can already mount its volumes in a pod.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubecoda-files-writer
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
- apiGroups: [kubecoda.io]
  resources: [codavolumes]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  verbs: [get, list]
- apiGroups: [kubecoda.io]
  resources: [codaaccessrequests]
  verbs: [create, get]
- apiGroups: [kubecoda.io]
  resources: [codavolumes/files]
  verbs: [get, update]
