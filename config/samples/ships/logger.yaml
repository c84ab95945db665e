# A DaemonSet's pods stay on a node that is offline without being told to.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: logger
  namespace: ships
spec:
  selector:
    matchLabels: {app: logger}
  template:
    metadata:
      labels: {app: logger}
    spec:
      nodeSelector: {example.com/kind: ship}
      securityContext: {runAsUser: 1000, runAsGroup: 1000, fsGroup: 2000}
      containers:
      - name: logger
        image: busybox:1.37
        command:
        - sh
        - -ec
        - |
          trap exit TERM
          while sleep 1; do
            echo "$(date -u +%FT%TZ) engine=$RANDOM" >> /telemetry/$SHIP.log
          done
        env:
        - name: SHIP
          valueFrom:
            fieldRef: {fieldPath: spec.nodeName}
        volumeMounts:
        - {name: telemetry, mountPath: /telemetry}
      volumes:
      - name: telemetry
        persistentVolumeClaim: {claimName: telemetry}
