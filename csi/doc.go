// Package csi is the CSI driver. Its node plugin runs Venus and gives volumes to
// pods by bind mount; a keeper beside it holds the mounts and registers with kubelet.
//
// No call from kubelet touches the API server. An agent copies what the node
// must know into a catalog on its disk, and calls read only that:
//
//	API server → agent → catalog → node service → publisher → Venus, bind mount
//	               │        └────→ reconcile ───────────────→ Venus: addresses, hoards
//	               └─────────────→ enrol ───────────────────→ certificates
//	API server ← report ← monitor ←─────────────────────────── Venus
package csi

// +kubebuilder:rbac:groups=kubecoda.io,resources=volumestoragegroups;codavolumes;hoardprofiles,verbs=list;watch
// +kubebuilder:rbac:groups="",resources=nodes,verbs=list;watch
// +kubebuilder:rbac:groups=kubecoda.io,resources=codanodes,verbs=get;list;watch;create
// +kubebuilder:rbac:groups=kubecoda.io,resources=codanodes/status,verbs=patch
// +kubebuilder:rbac:groups=certificates.k8s.io,resources=certificatesigningrequests,verbs=create;list;watch
