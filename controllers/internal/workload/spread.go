package workload

import (
	corev1 "k8s.io/api/core/v1"
	corev1ac "k8s.io/client-go/applyconfigurations/core/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// apartOnNodes is a rule, or only a wish if the group may share nodes.
func apartOnNodes(group *v1alpha1.VolumeStorageGroup) *corev1ac.AffinityApplyConfiguration {
	sameNode := corev1ac.PodAffinityTerm().WithLabelSelector(selector(group)).WithTopologyKey(corev1.LabelHostname)
	avoid := corev1ac.PodAntiAffinity()
	if group.Spec.Placement.ShareNodes {
		avoid.WithPreferredDuringSchedulingIgnoredDuringExecution(corev1ac.WeightedPodAffinityTerm().WithWeight(100).WithPodAffinityTerm(sameNode))
	} else {
		avoid.WithRequiredDuringSchedulingIgnoredDuringExecution(sameNode)
	}
	return corev1ac.Affinity().WithPodAntiAffinity(avoid)
}

// nearControlPlane is a wish for the nodes that stay connected.
func nearControlPlane() *corev1ac.NodeAffinityApplyConfiguration {
	isControlPlane := corev1ac.NodeSelectorRequirement().WithKey("node-role.kubernetes.io/control-plane").WithOperator(corev1.NodeSelectorOpExists)
	return corev1ac.NodeAffinity().WithPreferredDuringSchedulingIgnoredDuringExecution(
		corev1ac.PreferredSchedulingTerm().WithWeight(50).WithPreference(corev1ac.NodeSelectorTerm().WithMatchExpressions(isControlPlane)))
}

// evenOverZones is a wish: as a rule, it would rule out every node that has no zone.
func evenOverZones(group *v1alpha1.VolumeStorageGroup) *corev1ac.TopologySpreadConstraintApplyConfiguration {
	return corev1ac.TopologySpreadConstraint().
		WithLabelSelector(selector(group)).
		WithTopologyKey(corev1.LabelTopologyZone).
		WithMaxSkew(1).
		WithWhenUnsatisfiable(corev1.ScheduleAnyway)
}
