package workload

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	corev1ac "k8s.io/client-go/applyconfigurations/core/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// ClientService is the one address that nodes and the operator dial.
func (b Builder) ClientService(group *v1alpha1.VolumeStorageGroup) *corev1ac.ServiceApplyConfiguration {
	return b.service(group, Name(group))
}

// MemberService is headless. It gives each server a name, ready or not.
func (b Builder) MemberService(group *v1alpha1.VolumeStorageGroup) *corev1ac.ServiceApplyConfiguration {
	service := b.service(group, membersName(group))
	service.Spec.WithClusterIP(corev1.ClusterIPNone).WithPublishNotReadyAddresses(true)
	return service
}

func (b Builder) service(group *v1alpha1.VolumeStorageGroup, name string) *corev1ac.ServiceApplyConfiguration {
	return corev1ac.Service(name, b.Namespace).
		WithLabels(labels(group)).
		WithOwnerReferences(owner(group)).
		WithSpec(corev1ac.ServiceSpec().
			WithType(corev1.ServiceTypeClusterIP).
			WithSelector(labels(group)).
			WithPorts(corev1ac.ServicePort().
				WithName(portName).
				WithProtocol(corev1.ProtocolTCP).
				WithPort(Port).
				WithTargetPort(intstr.FromString(portName))))
}
