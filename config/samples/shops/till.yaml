# A DaemonSet's pods stay on a node that is offline without being told to.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: till
  namespace: shops
spec:
  selector:
    matchLabels: {app: till}
  template:
    metadata:
      labels: {app: till}
    spec:
      nodeSelector: {example.com/kind: shop}
      containers:
      - name: till
        image: busybox:1.37
        command: [sh, -c, "trap exit TERM; while sleep 2; do echo selling with $(readlink /models/current); done"]
        volumeMounts:
        - {name: models, mountPath: /models}
      volumes:
      - name: models
        csi:
          driver: csi.kubecoda.io
          readOnly: true
          volumeAttributes: {volume: models}
