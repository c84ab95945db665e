// Package controllers is the operator. It runs the Vice servers of each
// VolumeStorageGroup, and keeps a volume on them for each CodaVolume.
//
// No read or write of a pod depends on it: servers and mounts go on without it.
// It never deletes a claim, and has no right to.
package controllers

// +kubebuilder:rbac:groups=kubecoda.io,resources=volumestoragegroups;codavolumes,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=kubecoda.io,resources=volumestoragegroups/status;codavolumes/status,verbs=update
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch

// The servers, in the operator's own namespace:
// +kubebuilder:rbac:namespace=kubecoda-system,groups=apps,resources=statefulsets,verbs=get;list;watch;create;patch
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=services,verbs=get;list;watch;create;patch
// +kubebuilder:rbac:namespace=kubecoda-system,groups=policy,resources=poddisruptionbudgets,verbs=get;list;watch;create;patch
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=pods,verbs=list;delete
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=pods/eviction,verbs=create
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=persistentvolumeclaims,verbs=list

// Leader election:
// +kubebuilder:rbac:namespace=kubecoda-system,groups=coordination.k8s.io,resources=leases,verbs=get;create;update
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=events,verbs=create;patch
