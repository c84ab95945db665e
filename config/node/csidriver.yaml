apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.kubecoda.io
spec:
  attachRequired: false
  # An inline volume is looked up in the namespace that kubelet vouches for.
  podInfoOnMount: true
  # A recursive chown would fetch the whole tree and flood the change log.
  fsGroupPolicy: None
  volumeLifecycleModes: [Persistent, Ephemeral]
