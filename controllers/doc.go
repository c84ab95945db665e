// Package controllers is the operator. It runs the Vice servers of each
// VolumeStorageGroup, keeps a volume on them for each CodaVolume, signs the nodes'
// certificates, and sums up their reports.
//
// No read or write of a pod depends on it: servers and mounts go on without it.
// It never deletes a claim, and has no right to.
package controllers

// +kubebuilder:rbac:groups=kubecoda.io,resources=volumestoragegroups;codavolumes,verbs=list;watch;patch
// +kubebuilder:rbac:groups=kubecoda.io,resources=volumestoragegroups/status;codavolumes/status;hoardprofiles/status,verbs=update
// +kubebuilder:rbac:groups=kubecoda.io,resources=hoardprofiles,verbs=list;watch
// +kubebuilder:rbac:groups=kubecoda.io,resources=codanodes,verbs=list;watch;delete
// +kubebuilder:rbac:groups=kubecoda.io,resources=codanodes/status,verbs=patch
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch

// Selectors, claims that profiles name, and pods' tolerations:
// +kubebuilder:rbac:groups="",resources=nodes,verbs=get;list;watch
// +kubebuilder:rbac:groups="",resources=pods;persistentvolumeclaims;persistentvolumes,verbs=list;watch

// Keeping autoscalers from nodes with unsent changes, and seeing whether kubelet knows the driver:
// +kubebuilder:rbac:groups="",resources=nodes,verbs=patch
// +kubebuilder:rbac:groups=storage.k8s.io,resources=csinodes,verbs=list;watch

// Enrolment:
// +kubebuilder:rbac:groups=certificates.k8s.io,resources=certificatesigningrequests,verbs=list;watch
// +kubebuilder:rbac:groups=certificates.k8s.io,resources=certificatesigningrequests/approval;certificatesigningrequests/status,verbs=update
// +kubebuilder:rbac:groups=certificates.k8s.io,resources=signers,resourceNames=kubecoda.io/node,verbs=approve;sign

// The servers, in the operator's own namespace:
// +kubebuilder:rbac:namespace=kubecoda-system,groups=apps,resources=statefulsets,verbs=list;watch;create;patch
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=services,verbs=list;watch;create;patch;delete
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=secrets,verbs=get;list;watch;create;update
// +kubebuilder:rbac:namespace=kubecoda-system,groups=policy,resources=poddisruptionbudgets,verbs=list;watch;create;patch
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=pods,verbs=delete
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=pods/eviction,verbs=create

// Leader election:
// +kubebuilder:rbac:namespace=kubecoda-system,groups=coordination.k8s.io,resources=leases,verbs=get;create;update
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=events,verbs=create;patch
