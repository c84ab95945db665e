# Talos. It has no default StorageClass, and it enforces Pod Security, so first run:
#
#   kubectl create namespace kubecoda-system
#   kubectl label namespace kubecoda-system pod-security.kubernetes.io/enforce=privileged
node:
  cache:
    # kubelet runs in a container, and this is among the host's directories that it shares. It is
    # on the EPHEMERAL partition: run `kubectl coda sync` before anything that wipes that.
    path: /var/lib/kubelet/kubecoda
