# A volume that is written at the core, and hoarded in part on the node shop.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: manuals
---
apiVersion: kubecoda.io/v1alpha1
kind: HoardProfile
metadata:
  name: manuals
spec:
  volume: manuals
  nodeSelector: {kubernetes.io/hostname: shop}
  entries:
    - path: go
    - path: last
---
apiVersion: v1
kind: Pod
metadata:
  name: author
spec:
  nodeName: core
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: manuals}}
