apiVersion: v1
kind: Pod
metadata: {name: bookkeeper, namespace: shop}
spec:
  nodeName: core
  containers:
  - name: bookkeeper
    image: busybox:1.37
    volumeMounts: [{name: data, mountPath: /data}]
  volumes:
  - name: data
    csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: sales}}
---
apiVersion: v1
kind: Pod
metadata: {name: cashier, namespace: shop}
spec:
  nodeName: counter
  containers:
  - name: cashier
    image: busybox:1.37
    volumeMounts: [{name: data, mountPath: /data}]
  volumes:
  - name: data
    csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: sales}}
  tolerations: [{operator: Exists}]
