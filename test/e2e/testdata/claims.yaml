apiVersion: v1
kind: Namespace
metadata: {name: claims}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: claims-retained}
provisioner: csi.kubecoda.io
reclaimPolicy: Retain
parameters: {resolvers: "*.log:Append"}
---
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata: {name: existing, namespace: claims}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: data, namespace: claims}
spec:
  storageClassName: kubecoda
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 8Mi}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: retained, namespace: claims}
spec:
  storageClassName: claims-retained
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 8Mi}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: bound
  namespace: claims
  annotations: {kubecoda.io/volume: existing}
spec:
  storageClassName: kubecoda
  accessModes: [ReadOnlyMany]
  resources: {requests: {storage: 8Mi}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: block, namespace: claims}
spec:
  storageClassName: kubecoda
  volumeMode: Block
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 8Mi}}
