# MicroK8s. For Vice's disks, run `microk8s enable hostpath-storage` or install another class.
node:
  kubeletDir: /var/snap/microk8s/common/var/lib/kubelet
  cache:
    # Its kubelet evicts pods below 1 GiB, which this covers on a disk of 20 GB or more.
    keepFree: 6%
