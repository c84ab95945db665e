# A pod that names a CodaVolume of its own namespace.
apiVersion: v1
kind: Pod
metadata:
  name: writer
  namespace: default
spec:
  containers:
  - name: writer
    image: busybox:1.37
    command: [sh, -c, "trap exit TERM; while date >> /data/clock.log; do sleep 1; done"]
    volumeMounts:
    - name: data
      mountPath: /data
  volumes:
  - name: data
    csi:
      driver: csi.kubecoda.io
      volumeAttributes:
        volume: shared
  # Without these, the pod is evicted once its node has been offline for 300 s.
  tolerations:
  - key: node.kubernetes.io/unreachable
    operator: Exists
    effect: NoExecute
  - key: node.kubernetes.io/not-ready
    operator: Exists
    effect: NoExecute
