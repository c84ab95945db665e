# The group that the chart makes by itself.
apiVersion: kubecoda.io/v1alpha1
kind: VolumeStorageGroup
metadata:
  name: default
spec:
  replicas: 1
  storage:
    size: 10Gi
  resources:
    requests:
      cpu: 50m
      memory: 128Mi
