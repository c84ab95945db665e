# A DaemonSet's pods stay on a node that is offline without being told to.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: robot
  namespace: plant
spec:
  selector:
    matchLabels: {app: robot}
  template:
    metadata:
      labels: {app: robot}
    spec:
      nodeSelector: {example.com/role: robot}
      containers:
      - name: robot
        image: busybox:1.37
        workingDir: /orders
        command:
        - sh
        - -c
        - |
          trap exit TERM
          while sleep 2; do
            for order in open/*; do
              [ -e $order ] && cat $order && mv $order done/
            done
          done
        volumeMounts:
        - {name: orders, mountPath: /orders}
      volumes:
      - name: orders
        csi:
          driver: csi.kubecoda.io
          volumeAttributes: {volume: orders}
