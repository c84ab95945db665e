apiVersion: kubecoda.io/v1alpha1
kind: VolumeStorageGroup
metadata: {name: mines}
---
apiVersion: v1
kind: Namespace
metadata: {name: mining}
---
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata: {name: readings, namespace: mining}
spec:
  volumeStorageGroup: mines
  access:
    nodes: [{name: core}]
---
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata: {name: maps, namespace: mining}
spec:
  volumeStorageGroup: mines
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: geologist, namespace: mining}
spec:
  selector:
    matchLabels: {app: geologist}
  template:
    metadata:
      labels: {app: geologist}
    spec:
      nodeName: core
      containers:
      - name: geologist
        image: busybox:1.37
        volumeMounts: [{name: readings, mountPath: /data}, {name: maps, mountPath: /maps}]
      volumes:
      - name: readings
        csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: readings}}
      - name: maps
        csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: maps}}
