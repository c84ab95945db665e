apiVersion: v1
kind: Pod
metadata:
  name: planner
  namespace: office
spec:
  nodeSelector: {example.com/role: office}
  containers:
  - name: planner
    image: busybox:1.37
    workingDir: /orders
    command:
    - sh
    - -c
    - |
      trap exit TERM
      mkdir -p open done
      echo '40 bolts' > open/1001
      while sleep 2; do echo done: $(ls done); done
    volumeMounts:
    - {name: orders, mountPath: /orders}
  volumes:
  - name: orders
    csi:
      driver: csi.kubecoda.io
      volumeAttributes: {volume: orders}
  # Without these, a pod is evicted once its node has been offline for 300 s.
  tolerations:
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute}
  - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute}
