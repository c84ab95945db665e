# A static pod that uses the volume which coda-host.yaml mounts.
apiVersion: v1
kind: Pod
metadata:
  name: till
  namespace: shop
spec:
  hostNetwork: true
  containers:
  - name: till
    image: busybox:1.37
    command:
    - sh
    - -c
    - |
      trap exit TERM
      exec >> "/sales/$(hostname).log"
      while sleep 1; do date; done
    volumeMounts:
    - {name: sales, mountPath: /sales, mountPropagation: HostToContainer}
  volumes:
  - name: sales
    # With this type, kubelet holds the pod back until the volume is mounted.
    hostPath: {path: /run/kubecoda/shop/sales, type: Directory}
