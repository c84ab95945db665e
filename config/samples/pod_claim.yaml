# A pod that reaches a CodaVolume through a claim. Without the annotation, the
# claim would get a new volume.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: shared
  namespace: default
  annotations:
    kubecoda.io/volume: shared
spec:
  storageClassName: kubecoda
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: v1
kind: Pod
metadata:
  name: reader
  namespace: default
spec:
  containers:
  - name: reader
    image: busybox:1.37
    command: [sh, -c, "trap exit TERM; while sleep 1; do tail -n 1 /data/clock.log; done"]
    volumeMounts:
    - name: data
      mountPath: /data
  volumes:
  - name: data
    persistentVolumeClaim:
      claimName: shared
      readOnly: true
  # Without these, the pod is evicted once its node has been offline for 300 s.
  tolerations:
  - key: node.kubernetes.io/unreachable
    operator: Exists
    effect: NoExecute
  - key: node.kubernetes.io/not-ready
    operator: Exists
    effect: NoExecute
