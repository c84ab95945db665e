# k3s. Vice's disks come from its default class, local-path, which ties each server to its node.
node:
  cache:
    # Its kubelet evicts pods only below 5%.
    keepFree: 6%
