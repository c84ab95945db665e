# A pod that is evicted as soon as the node ship is unreachable, and one that reads its logbook ashore.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: logbook
---
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: scrap
---
apiVersion: v1
kind: Pod
metadata:
  name: mate
spec:
  nodeName: ship
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts:
        - {name: logbook, mountPath: /logbook}
        - {name: scrap, mountPath: /scrap}
  volumes:
    - name: logbook
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: logbook}}
    - name: scrap
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: scrap}}
  tolerations:
    - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 1}
---
apiVersion: v1
kind: Pod
metadata:
  name: harbour
spec:
  nodeName: core
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts: [{name: logbook, mountPath: /logbook}]
  volumes:
    - name: logbook
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: logbook}}
