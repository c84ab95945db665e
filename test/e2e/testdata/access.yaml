# A volume, a pod of its namespace, and a pod of another.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: private
---
apiVersion: v1
kind: Pod
metadata:
  name: owner
spec:
  nodeName: edge
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: private}}
---
apiVersion: v1
kind: Pod
metadata:
  name: guest
  namespace: guests
spec:
  nodeName: edge
  containers:
    - name: guest
      image: busybox:1.37
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, readOnly: true, volumeAttributes: {volume: default/private}}
