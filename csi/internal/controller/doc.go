// Package controller is the CSI Controller service. It turns the sidecars' calls
// into CodaVolumes, and waits for the operator to make them real. It never talks
// to Vice and keeps no state, so any call can be repeated, by any replica.
//
// What it makes lives in its own namespace and admits the claim's. A retained
// volume thus outlives that namespace, and a quota on claims cannot be evaded by
// editing the CodaVolume.
package controller

// +kubebuilder:rbac:groups=kubecoda.io,resources=codavolumes;volumestoragegroups,verbs=get
// +kubebuilder:rbac:groups=kubecoda.io,namespace=kubecoda-system,resources=codavolumes,verbs=create;patch;delete

// The sidecars share the account.
//
// +kubebuilder:rbac:groups="",resources=persistentvolumes,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims,verbs=get;list;watch;update
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims/status,verbs=patch
// +kubebuilder:rbac:groups="",resources=events,verbs=create;update;patch
// +kubebuilder:rbac:groups=storage.k8s.io,resources=storageclasses;volumeattributesclasses,verbs=get;list;watch
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotclasses,verbs=get;list;watch
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshots,verbs=get;list;watch;update
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotcontents,verbs=get;list;watch;update;patch
// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotcontents/status,verbs=update;patch
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=kubecoda-system,resources=leases,verbs=get;create;update
