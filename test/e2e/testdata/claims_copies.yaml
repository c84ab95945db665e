apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: restored, namespace: claims}
spec:
  storageClassName: kubecoda
  accessModes: [ReadWriteOncePod]
  resources: {requests: {storage: 64Mi}}
  dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: before}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: cloned, namespace: claims}
spec:
  storageClassName: kubecoda
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 64Mi}}
  dataSource: {kind: PersistentVolumeClaim, name: data}
