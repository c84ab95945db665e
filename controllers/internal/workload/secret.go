package workload

import (
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// CASecret is for the CA that signs. Nodes that are offline go on trusting that
// CA, so the Secret has no owner: like the claims, it outlives the group.
func (b Builder) CASecret(group *v1alpha1.VolumeStorageGroup) *corev1.Secret {
	return &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: b.Namespace, Name: Name(group) + "-ca", Labels: Labels(group), Annotations: KeepAnnotations()},
		Type:       corev1.SecretTypeTLS,
	}
}

// MemberSecret is for the certificate that the servers share.
func (b Builder) MemberSecret(group *v1alpha1.VolumeStorageGroup) *corev1.Secret {
	return b.ownedSecret(group, Name(group)+"-tls")
}

// AdminSecret is for the certificate of the operator, and of people who may read it.
func (b Builder) AdminSecret(group *v1alpha1.VolumeStorageGroup) *corev1.Secret {
	return b.ownedSecret(group, group.Name+"-admin")
}

func (b Builder) ownedSecret(group *v1alpha1.VolumeStorageGroup, name string) *corev1.Secret {
	secret, ref := b.CASecret(group), owner(group)
	secret.Name, secret.Annotations = name, nil
	secret.OwnerReferences = []metav1.OwnerReference{
		{APIVersion: *ref.APIVersion, Kind: *ref.Kind, Name: *ref.Name, UID: *ref.UID, Controller: ref.Controller},
	}
	return secret
}
