apiVersion: v2
name: kubecoda
description: Shared POSIX volumes that keep working when a node's uplink does not
type: application
version: 0.1.0
appVersion: dev
kubeVersion: ">=1.30.0-0"
home: https://github.com/kubecoda/kubecoda
keywords: [csi, storage, edge, offline]
