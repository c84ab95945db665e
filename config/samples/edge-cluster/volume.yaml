# `kubectl coda join` would make the group and the CodaVolume by itself. They are written
# out here to give the volume another namespace than it has at the hub.
apiVersion: kubecoda.io/v1alpha1
kind: VolumeStorageGroup
metadata:
  name: hub
spec:
  external: {secretName: hub}
---
apiVersion: v1
kind: Namespace
metadata:
  name: plant
---
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: orders
  namespace: plant
spec:
  volumeStorageGroup: hub
  externalName: office/orders # The CodaVolume at the hub.
---
apiVersion: kubecoda.io/v1alpha1
kind: HoardProfile
metadata:
  name: orders
  namespace: plant
spec:
  volume: orders
  nodeSelector: {example.com/role: robot}
  entries:
  - path: .
