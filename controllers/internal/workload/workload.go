// Package workload builds the Kubernetes objects that run a group's Vice
// servers. It does no I/O: the same group always gives the same objects.
package workload

import (
	corev1 "k8s.io/api/core/v1"
	metav1ac "k8s.io/client-go/applyconfigurations/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// Port carries all of Vice's traffic, health checks included.
const Port = 7243

const portName = "vice"

// Builder holds what the objects of all groups share.
type Builder struct {
	Namespace   string
	Image       string
	PullPolicy  corev1.PullPolicy
	PullSecrets []string
}

// Name is the name of a group's StatefulSet and of its client Service.
func Name(group *v1alpha1.VolumeStorageGroup) string { return group.Name + "-vice" }

func membersName(group *v1alpha1.VolumeStorageGroup) string { return Name(group) + "-members" }

// labels also select the pods, so they can never change.
func labels(group *v1alpha1.VolumeStorageGroup) map[string]string {
	return map[string]string{
		"app.kubernetes.io/name":      "kubecoda",
		"app.kubernetes.io/component": "vice",
		"app.kubernetes.io/instance":  group.Name,
	}
}

// owner does not block the group's deletion. If it did, a foreground deletion
// would keep removing the servers that the remaining volumes need.
func owner(group *v1alpha1.VolumeStorageGroup) *metav1ac.OwnerReferenceApplyConfiguration {
	return metav1ac.OwnerReference().
		WithAPIVersion(v1alpha1.GroupVersion.String()).
		WithKind("VolumeStorageGroup").
		WithName(group.Name).
		WithUID(group.UID).
		WithController(true)
}
