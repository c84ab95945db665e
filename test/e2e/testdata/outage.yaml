# A pod on each node, with the volume at /data and an ordinary directory at /plain.
apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: source
spec:
  capacity: 1Gi
---
apiVersion: v1
kind: PersistentVolume
metadata:
  name: source
spec:
  accessModes: [ReadWriteMany]
  capacity: {storage: 1Gi}
  storageClassName: ""
  csi:
    driver: csi.kubecoda.io
    volumeHandle: default/source
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: source
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 1Gi}
  storageClassName: ""
  volumeName: source
---
apiVersion: v1
kind: Pod
metadata:
  name: core
spec:
  nodeSelector: {kubernetes.io/hostname: core}
  containers:
    - name: shell
      image: busybox:1.37
      command: [sleep, infinity]
      volumeMounts:
        - {name: inline, mountPath: /data}
        - {name: plain, mountPath: /plain}
  volumes:
    - name: inline
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: source}}
    - {name: plain, emptyDir: {}}
---
# It mounts the volume both ways: kubelet looks a claim up in the API server, so
# a restart without one is a different case for each.
apiVersion: v1
kind: Pod
metadata:
  name: edge
spec:
  nodeName: remote
  containers:
    - name: shell
      image: busybox:1.37
      command: [sh, -c, "trap exit TERM; sleep infinity & wait"]
      volumeMounts:
        - {name: claim, mountPath: /data}
        - {name: inline, mountPath: /inline}
        - {name: plain, mountPath: /plain}
  volumes:
    - name: claim
      persistentVolumeClaim: {claimName: source}
    - name: inline
      csi: {driver: csi.kubecoda.io, volumeAttributes: {volume: source}}
    - {name: plain, emptyDir: {}}
  tolerations:
    - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute}
    - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute}
