package workload

import (
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	corev1ac "k8s.io/client-go/applyconfigurations/core/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// ClientService leads to any server that is ready.
func (b Builder) ClientService(group *v1alpha1.VolumeStorageGroup) *corev1ac.ServiceApplyConfiguration {
	service := b.service(group, Name(group)).WithOwnerReferences(owner(group))
	service.Spec.WithIPFamilyPolicy(corev1.IPFamilyPolicyPreferDualStack)
	return service
}

// HeadlessService gives each server a name in DNS, ready or not.
func (b Builder) HeadlessService(group *v1alpha1.VolumeStorageGroup) *corev1ac.ServiceApplyConfiguration {
	service := b.service(group, headlessName(group)).WithOwnerReferences(owner(group))
	service.Spec.WithClusterIP(corev1.ClusterIPNone).WithPublishNotReadyAddresses(true)
	return service
}

// ExternalService is the ClientService of other clusters. The group must be exposed.
func (b Builder) ExternalService(group *v1alpha1.VolumeStorageGroup) *corev1ac.ServiceApplyConfiguration {
	expose := group.Spec.Expose
	service := b.service(group, ExternalName(group)).WithOwnerReferences(owner(group)).WithAnnotations(expose.Annotations)
	service.Spec.WithType(expose.Type)
	if expose.NodePort != 0 {
		service.Spec.Ports[0].WithNodePort(expose.NodePort)
	}
	return service
}

// MemberService gives one server, ready or not, an address that outlasts its pods
// and needs no DNS. The members' disks remember that address, so the Service has
// no owner: like the claims, it outlives the group.
func (b Builder) MemberService(group *v1alpha1.VolumeStorageGroup, member string) *corev1ac.ServiceApplyConfiguration {
	service := b.service(group, member).WithAnnotations(KeepAnnotations())
	service.Spec.WithSelector(map[string]string{appsv1.StatefulSetPodNameLabel: member}).WithPublishNotReadyAddresses(true)
	return service
}

func (b Builder) service(group *v1alpha1.VolumeStorageGroup, name string) *corev1ac.ServiceApplyConfiguration {
	return corev1ac.Service(name, b.Namespace).
		WithLabels(Labels(group)).
		WithSpec(corev1ac.ServiceSpec().
			WithType(corev1.ServiceTypeClusterIP).
			WithSelector(Labels(group)).
			WithPorts(corev1ac.ServicePort().
				WithName(portName).
				WithProtocol(corev1.ProtocolTCP).
				WithPort(Port).
				WithTargetPort(intstr.FromString(portName))))
}
