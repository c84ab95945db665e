apiVersion: v1
kind: Pod
metadata:
  name: clerk
spec:
  nodeName: shop
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: manuals}}
