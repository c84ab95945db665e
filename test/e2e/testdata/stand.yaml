# A volume that is published at the core, and two pods on the node stand that wait for its hoard,
# each in its own way and with its own fsGroup.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: menus
---
apiVersion: kubecoda.io/v1alpha1
kind: HoardProfile
metadata:
  name: menus
spec:
  volume: menus
  nodeSelector: {kubernetes.io/hostname: stand}
  entries:
    - path: menu
---
apiVersion: v1
kind: Pod
metadata:
  name: chef
spec:
  nodeName: core
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: menus}}
---
apiVersion: v1
kind: Pod
metadata:
  name: display
spec:
  nodeName: stand
  securityContext: {runAsUser: 1000, fsGroup: 2000}
  containers:
    - name: shell
      image: busybox:1.37
      command: [sh, -c, "trap exit TERM; sleep infinity & wait"]
      volumeMounts:
        - {name: data, mountPath: /data}
        - {name: data, mountPath: /menu, subPath: menu}
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: menus, waitForHoard: "true"}}
---
apiVersion: v1
kind: Pod
metadata:
  name: cashier
spec:
  nodeSelector: {default.hoard.kubecoda.io/menus: "true"}
  tolerations: [{operator: Exists}]
  securityContext: {runAsUser: 1500, fsGroup: 3000}
  containers:
    - name: shell
      image: busybox:1.37
      volumeMounts:
        - {name: data, mountPath: /data}
        - {name: data, mountPath: /receipts, subPath: receipts}
  volumes:
    - name: data
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: menus}}
