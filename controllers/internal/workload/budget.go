package workload

import (
	"k8s.io/apimachinery/pkg/util/intstr"
	policyv1ac "k8s.io/client-go/applyconfigurations/policy/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// DisruptionBudget lets a drain take one server, while all the others are ready.
func (b Builder) DisruptionBudget(group *v1alpha1.VolumeStorageGroup) *policyv1ac.PodDisruptionBudgetApplyConfiguration {
	return policyv1ac.PodDisruptionBudget(Name(group), b.Namespace).
		WithLabels(Labels(group)).
		WithOwnerReferences(owner(group)).
		WithSpec(policyv1ac.PodDisruptionBudgetSpec().
			WithSelector(selector(group)).
			WithMaxUnavailable(intstr.FromInt32(1)))
}
