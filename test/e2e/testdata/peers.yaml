# A volume, and a pod with it on each of two nodes.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: videos
---
apiVersion: v1
kind: Pod
metadata:
  name: giver
spec:
  nodeName: core
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: videos}}
---
apiVersion: v1
kind: Pod
metadata:
  name: taker
spec:
  nodeName: edge
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: videos}}
