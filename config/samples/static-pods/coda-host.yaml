# A static pod that mounts volumes for the node's other static pods and its services, also
# after a reboot without the API server. Put it in kubelet's staticPodPath, which is
# /etc/kubernetes/manifests with kubeadm. The image need not be upgraded with the chart.
apiVersion: v1
kind: Pod
metadata:
  name: coda-host
  namespace: kubecoda-system
spec:
  # kubelet cannot look the class up, so the number is given too.
  priorityClassName: system-node-critical
  priority: 2000001000
  # The pod network may itself be waiting for the API server.
  hostNetwork: true
  terminationGracePeriodSeconds: 120
  containers:
  - name: host
    image: kubecoda:dev
    imagePullPolicy: IfNotPresent
    command: [/usr/local/bin/coda, csi, host, shop/sales]
    securityContext:
      privileged: true
    volumeMounts:
    - {name: state, mountPath: /var/lib/kubecoda, mountPropagation: Bidirectional}
    - {name: links, mountPath: /run/kubecoda}
  volumes:
  - name: state
    hostPath: {path: /var/lib/kubecoda, type: Directory}
  - name: links
    hostPath: {path: /run/kubecoda, type: DirectoryOrCreate}
