apiVersion: kubecoda.io/v1alpha1
kind: VolumeStorageGroup
metadata:
  name: plants
spec:
  storage: {size: 10Gi}
  expose: {type: NodePort, nodePort: 30243}
---
apiVersion: v1
kind: Namespace
metadata:
  name: office
---
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: orders
  namespace: office
spec:
  volumeStorageGroup: plants
  access:
    nodes:
    - selector: {example.com/role: office}
    - name: "*@plant-1"
