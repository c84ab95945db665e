apiVersion: kubecoda.io/v1alpha1
kind: CodaVolume
metadata:
  name: shared
  namespace: default
spec:
  capacity: 1Gi
  resolvers:
  - glob: "*.log"
    resolver: Append
  - glob: "*.md"
    resolver: MergeText
