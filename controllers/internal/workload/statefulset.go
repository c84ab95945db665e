package workload

import (
	"strconv"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	appsv1ac "k8s.io/client-go/applyconfigurations/apps/v1"
	corev1ac "k8s.io/client-go/applyconfigurations/core/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const (
	claimName = "data"
	mountPath = "/var/lib/kubecoda"
	// dataDir is below the disk's root, which may hold lost+found.
	dataDir   = mountPath + "/vice"
	tlsVolume = "tls"
	tlsDir    = "/etc/kubecoda/tls"
	// nonRoot is the user and group that Vice runs as.
	nonRoot = 65532
)

// StatefulSet runs size servers. Its pods do not depend on size, so scaling
// restarts none, and its claims outlive it.
func (b Builder) StatefulSet(group *v1alpha1.VolumeStorageGroup, size int) *appsv1ac.StatefulSetApplyConfiguration {
	return appsv1ac.StatefulSet(Name(group), b.Namespace).
		WithLabels(Labels(group)).
		WithOwnerReferences(owner(group)).
		WithSpec(appsv1ac.StatefulSetSpec().
			WithReplicas(int32(size)).
			WithServiceName(headlessName(group)).
			// Members of a Raft group cannot wait for one another to be ready.
			WithPodManagementPolicy(appsv1.ParallelPodManagement).
			// A rolling update would take one member down while another already is.
			WithUpdateStrategy(appsv1ac.StatefulSetUpdateStrategy().WithType(appsv1.OnDeleteStatefulSetStrategyType)).
			WithPersistentVolumeClaimRetentionPolicy(appsv1ac.StatefulSetPersistentVolumeClaimRetentionPolicy().
				WithWhenDeleted(appsv1.RetainPersistentVolumeClaimRetentionPolicyType).
				WithWhenScaled(appsv1.RetainPersistentVolumeClaimRetentionPolicyType)).
			WithSelector(selector(group)).
			WithTemplate(corev1ac.PodTemplateSpec().WithLabels(Labels(group)).WithSpec(b.pod(group))).
			WithVolumeClaimTemplates(claim(group.Spec.Storage)))
}

// pod meets the restricted Pod Security Standard.
func (b Builder) pod(group *v1alpha1.VolumeStorageGroup) *corev1ac.PodSpecApplyConfiguration {
	spec := group.Spec
	pod := corev1ac.PodSpec().
		WithAutomountServiceAccountToken(false).
		WithEnableServiceLinks(false).
		WithNodeSelector(map[string]string{corev1.LabelOSStable: "linux"}).
		WithNodeSelector(spec.Placement.NodeSelector).
		WithAffinity(apartOnNodes(group).WithNodeAffinity(nearControlPlane())).
		WithTopologySpreadConstraints(evenOverZones(group)).
		WithSecurityContext(corev1ac.PodSecurityContext().
			WithRunAsNonRoot(true).
			WithRunAsUser(nonRoot).
			WithRunAsGroup(nonRoot).
			WithFSGroup(nonRoot).
			WithFSGroupChangePolicy(corev1.FSGroupChangeOnRootMismatch).
			WithSeccompProfile(corev1ac.SeccompProfile().WithType(corev1.SeccompProfileTypeRuntimeDefault))).
		WithContainers(b.container(spec.Resources))
	if !b.Insecure {
		// kubelet keeps the files current, and Vice rereads them.
		pod.WithVolumes(corev1ac.Volume().WithName(tlsVolume).WithSecret(corev1ac.SecretVolumeSource().
			WithSecretName(b.MemberSecret(group).Name).
			WithDefaultMode(0o440)))
	}
	for _, t := range spec.Placement.Tolerations {
		toleration := corev1ac.Toleration().WithKey(t.Key).WithOperator(t.Operator).WithValue(t.Value).WithEffect(t.Effect)
		toleration.TolerationSeconds = t.TolerationSeconds
		pod.WithTolerations(toleration)
	}
	for _, name := range b.PullSecrets {
		pod.WithImagePullSecrets(corev1ac.LocalObjectReference().WithName(name))
	}
	return pod
}

// container has no liveness probe: a server that is slow to recover its store
// would only be slower for being restarted.
func (b Builder) container(resources v1alpha1.Resources) *corev1ac.ContainerApplyConfiguration {
	requirements := corev1ac.ResourceRequirements()
	if len(resources.Requests) > 0 {
		requirements.WithRequests(resources.Requests)
	}
	if len(resources.Limits) > 0 {
		requirements.WithLimits(resources.Limits)
	}
	container := corev1ac.Container().
		WithName("vice").
		WithImage(b.Image).
		WithImagePullPolicy(b.PullPolicy).
		WithCommand("/usr/local/bin/coda", "vice").
		// With --join, a server that has lost its disk cannot found a group of its own.
		WithArgs("--data", dataDir, "--listen", ":"+strconv.Itoa(Port), "--id", "$(POD_NAME)", "--join").
		WithArgs("--metrics-listen", ":"+strconv.Itoa(metricsPort)).
		WithEnv(corev1ac.EnvVar().WithName("POD_NAME").WithValueFrom(corev1ac.EnvVarSource().
			WithFieldRef(corev1ac.ObjectFieldSelector().WithFieldPath("metadata.name")))).
		WithPorts(corev1ac.ContainerPort().WithName(portName).WithProtocol(corev1.ProtocolTCP).WithContainerPort(Port)).
		WithPorts(corev1ac.ContainerPort().WithName("metrics").WithProtocol(corev1.ProtocolTCP).WithContainerPort(metricsPort)).
		// Vice passes once it has caught up. The failures allowed outlast an election.
		WithReadinessProbe(corev1ac.Probe().
			WithHTTPGet(corev1ac.HTTPGetAction().WithPath("/readyz").WithPort(intstr.FromInt32(metricsPort))).
			WithPeriodSeconds(2).
			WithTimeoutSeconds(3).
			WithFailureThreshold(4)).
		WithResources(requirements).
		WithVolumeMounts(corev1ac.VolumeMount().WithName(claimName).WithMountPath(mountPath)).
		WithSecurityContext(corev1ac.SecurityContext().
			WithAllowPrivilegeEscalation(false).
			WithReadOnlyRootFilesystem(true).
			WithCapabilities(corev1ac.Capabilities().WithDrop("ALL")))
	if b.Insecure {
		return container.WithArgs("--insecure")
	}
	return container.WithArgs("--tls-dir", tlsDir).
		WithVolumeMounts(corev1ac.VolumeMount().WithName(tlsVolume).WithMountPath(tlsDir).WithReadOnly(true))
}

func claim(storage v1alpha1.Storage) *corev1ac.PersistentVolumeClaimApplyConfiguration {
	spec := corev1ac.PersistentVolumeClaimSpec().
		WithAccessModes(corev1.ReadWriteOnce).
		WithResources(corev1ac.VolumeResourceRequirements().
			WithRequests(corev1.ResourceList{corev1.ResourceStorage: *storage.Size}))
	spec.StorageClassName = storage.StorageClassName
	return new(corev1ac.PersistentVolumeClaimApplyConfiguration).WithName(claimName).WithSpec(spec)
}
