apiVersion: v1
kind: Namespace
metadata:
  name: ships
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: telemetry
  namespace: ships
spec:
  storageClassName: kubecoda
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 5Gi}
