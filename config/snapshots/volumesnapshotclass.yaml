apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: kubecoda
  annotations:
    # Each driver has a default of its own.
    snapshot.storage.kubernetes.io/is-default-class: "true"
driver: csi.kubecoda.io
deletionPolicy: Delete
