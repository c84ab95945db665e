apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: kubecoda
provisioner: csi.kubecoda.io
reclaimPolicy: Delete
allowVolumeExpansion: true
