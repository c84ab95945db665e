# k0s. It has no default StorageClass: install one, or set vice.storage.storageClassName.
node:
  # With k0s's --data-dir, this is DATA-DIR/kubelet.
  kubeletDir: /var/lib/k0s/kubelet
