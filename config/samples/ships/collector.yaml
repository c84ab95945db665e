apiVersion: apps/v1
kind: Deployment
metadata:
  name: collector
  namespace: ships
spec:
  selector:
    matchLabels: {app: collector}
  template:
    metadata:
      labels: {app: collector}
    spec:
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
            - matchExpressions:
              - {key: example.com/kind, operator: DoesNotExist}
      securityContext: {runAsUser: 1001, runAsGroup: 1001, fsGroup: 2000}
      containers:
      - name: collector
        image: busybox:1.37
        command: [sh, -c, "trap exit TERM; while sleep 2; do wc -l /telemetry/*.log; done"]
        volumeMounts:
        - {name: telemetry, mountPath: /telemetry}
      volumes:
      - name: telemetry
        persistentVolumeClaim: {claimName: telemetry, readOnly: true}
      # Without these, a pod is evicted once its node has been offline for 300 s.
      tolerations:
      - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute}
      - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute}
