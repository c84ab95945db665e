apiVersion: kubecoda.io/v1alpha1
kind: HoardProfile
metadata: {name: maps, namespace: mining}
spec:
  volume: maps
  entries: [{path: .}]
---
# This one is in the site's own group.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata: {name: scratch, namespace: mining}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: drill, namespace: mining}
spec:
  selector:
    matchLabels: {app: drill}
  template:
    metadata:
      labels: {app: drill}
    spec:
      containers:
      - name: drill
        image: busybox:1.37
        volumeMounts: [{name: readings, mountPath: /data}, {name: maps, mountPath: /maps}, {name: scratch, mountPath: /scratch}]
      volumes:
      - name: readings
        csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: readings}}
      - name: maps
        csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: maps}}
      - name: scratch
        csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: scratch}}
