// Package workload builds the Kubernetes objects that run a group's Vice
// servers. It does no I/O: the same group always gives the same objects.
package workload

import (
	"strconv"

	corev1 "k8s.io/api/core/v1"
	metav1ac "k8s.io/client-go/applyconfigurations/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// Port carries all of Vice's traffic.
const Port = 7243

// metricsPort speaks plain HTTP, because kubelet's probes have no certificate.
const metricsPort = 8080

// MaxMembers is the size of the largest group.
const MaxMembers = 5

// GroupLabel holds the group's name, on each of its objects.
const GroupLabel = "app.kubernetes.io/instance"

const portName = "vice"

// Builder holds what the objects of all groups share.
type Builder struct {
	Namespace   string
	Image       string
	PullPolicy  corev1.PullPolicy
	PullSecrets []string
	// Insecure runs the servers in plaintext.
	Insecure bool
}

// Name is the name of a group's StatefulSet, client Service and disruption budget.
func Name(group *v1alpha1.VolumeStorageGroup) string { return group.Name + "-vice" }

// MemberName is the name of a member at Vice, of its pod and of its Service.
func MemberName(group *v1alpha1.VolumeStorageGroup, ordinal int) string {
	return Name(group) + "-" + strconv.Itoa(ordinal)
}

// ClaimName is the name of a member's PersistentVolumeClaim.
func ClaimName(member string) string { return claimName + "-" + member }

// ExternalName is the name of the Service that exposes a group.
func ExternalName(group *v1alpha1.VolumeStorageGroup) string { return Name(group) + "-external" }

func headlessName(group *v1alpha1.VolumeStorageGroup) string { return Name(group) + "-members" }

// Labels also select the pods, so they can never change.
func Labels(group *v1alpha1.VolumeStorageGroup) map[string]string {
	return map[string]string{
		"app.kubernetes.io/name":      "kubecoda",
		"app.kubernetes.io/component": "vice",
		GroupLabel:                    group.Name,
	}
}

// KeepAnnotations are for the objects that have no owner. Argo CD takes GroupLabel for its own
// mark, and would prune them as leftovers of an application that has the group's name.
func KeepAnnotations() map[string]string {
	return map[string]string{
		"argocd.argoproj.io/sync-options":    "Prune=false,Delete=false",
		"argocd.argoproj.io/compare-options": "IgnoreExtraneous",
	}
}

func selector(group *v1alpha1.VolumeStorageGroup) *metav1ac.LabelSelectorApplyConfiguration {
	return metav1ac.LabelSelector().WithMatchLabels(Labels(group))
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
