// Package csi is the node plugin. It runs Venus, registers with kubelet, and
// gives volumes to pods by bind mount.
//
// No call from kubelet touches the API server. An agent copies what the node
// must know into a catalog on its disk, and calls read only that:
//
//	API server → agent → catalog → node service → publisher → Venus, bind mount
package csi

// +kubebuilder:rbac:groups=kubecoda.io,resources=volumestoragegroups;codavolumes,verbs=list;watch
