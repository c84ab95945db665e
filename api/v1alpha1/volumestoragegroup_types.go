package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// VolumeStorageGroup is a set of Vice servers that hold the same volumes. They
// run in the operator's namespace, unless the group is external. Deleting a group
// waits until no CodaVolume names it, and leaves its members' PersistentVolumeClaims
// and Services, and its CA, in place.
//
// A group whose claims exist already takes over the data on them. It is founded anew
// only if all its members answer and are empty. The group NAME has:
//
//   - the StatefulSet NAME-vice, whose pods are Ready when their members are;
//   - the Services NAME-vice for any ready member, NAME-vice-members for names in DNS,
//     and NAME-vice-0, -1, … for one member each. The disks remember those addresses,
//     so a deleted Service is made again with the same one, if that is free;
//   - the PodDisruptionBudget NAME-vice, by which a drain takes one member, and only
//     while all the others are ready. It does take the member of a group of 1;
//   - the Secrets NAME-vice-ca, NAME-vice-tls for the members, and NAME-admin for the
//     operator and `kubectl coda`.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,shortName=vsg,categories=kubecoda
// +kubebuilder:subresource:status
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z][a-z0-9-]{0,39}$')",message="the name becomes part of Service names: start with a letter, and use at most 40 of a-z, 0-9 and '-'"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Replicas",type=integer,JSONPath=`.spec.replicas`
// +kubebuilder:printcolumn:name="Caught-Up",type=integer,JSONPath=`.status.readyReplicas`
// +kubebuilder:printcolumn:name="Leader",type=string,JSONPath=`.status.leader`
// +kubebuilder:printcolumn:name="Progress",type=string,JSONPath=`.status.conditions[?(@.type=="Progressing")].reason`
// +kubebuilder:printcolumn:name="Storage",type=string,JSONPath=`.spec.storage.size`,priority=1
// +kubebuilder:printcolumn:name="Server",type=string,JSONPath=`.status.servers[0]`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type VolumeStorageGroup struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// +optional
	// +kubebuilder:default={}
	Spec VolumeStorageGroupSpec `json:"spec,omitzero"`
	// +optional
	Status VolumeStorageGroupStatus `json:"status,omitzero"`
}

// VolumeStorageGroupSpec says how a group's servers run.
//
// +kubebuilder:validation:XValidation:rule="has(self.external) == has(oldSelf.external)",message="a group cannot become external, or cease to be"
// +kubebuilder:validation:XValidation:rule="!has(self.external) || self.replicas == 1 && !has(self.placement) && !has(self.resources) && !has(self.expose) && !has(self.caSecretName) && !has(self.caGeneration) && !has(self.caOverlapSeconds)",message="an external group runs at its hub: leave out replicas, placement, resources, expose and the CA's settings"
// +kubebuilder:validation:XValidation:rule="!has(self.caSecretName) || !has(self.caGeneration)",message="caGeneration is for the operator's own CA; to replace yours, change its Secret"
type VolumeStorageGroupSpec struct {
	// External says that the servers run in another cluster, the hub.
	// +optional
	External *External `json:"external,omitempty"`

	// Replicas is the number of servers. A group of 3 survives the loss of one, and
	// a group of 5 the loss of two. It can be changed while the group has a quorum, with
	// no restart. New members start while the present ones are ready and up to date, join
	// once all of them run, and vote once they have copied everything. One that leaves
	// keeps its pod until the group has settled, and its claim and Service until you
	// delete them.
	// +optional
	// +kubebuilder:default=1
	// +kubebuilder:validation:XValidation:rule="self in [1, 3, 5]",message="a group has 1, 3 or 5 servers"
	Replicas int32 `json:"replicas,omitempty"`

	// Storage is each server's disk. It cannot be changed.
	// +optional
	// +kubebuilder:default={}
	Storage Storage `json:"storage,omitzero"`

	// Placement says which nodes the servers may run on. They are spread over nodes,
	// and as evenly over zones as the scheduler can.
	// +optional
	Placement Placement `json:"placement,omitzero"`

	// Resources are each server's requests and limits.
	// +optional
	Resources Resources `json:"resources,omitzero"`

	// Expose makes the group reachable from other clusters, through the Service
	// NAME-vice-external.
	// +optional
	Expose *Expose `json:"expose,omitempty"`

	// CASecretName names a TLS Secret in the operator's namespace that holds the CA
	// to sign with. Left out, the operator makes a CA and renews it. A new CA signs once
	// the members trust it. While the Secret is unusable, the last good CA goes on.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	CASecretName string `json:"caSecretName,omitempty"`

	// CAGeneration, when raised, makes the operator replace its CA now.
	// +optional
	// +kubebuilder:validation:Minimum=0
	CAGeneration int64 `json:"caGeneration,omitempty"`

	// CAOverlapSeconds is how long a CA stays trusted after it has been replaced.
	// Left out, that is until it expires. It never ends before the members have moved on.
	// Connections that were opened under that CA then close, which may cause an election.
	// +optional
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=1000000000
	CAOverlapSeconds *int64 `json:"caOverlapSeconds,omitempty"`

	// RevokedNodes names nodes that the group serves no longer, on open connections
	// too, and that get no new certificate. At a hub, NODE@SITE and *@SITE name the
	// nodes of an edge cluster. An external group names its own nodes, and tells its hub
	// to refuse them. A revoked node holds up no volume's deletion. Taken off the list, it
	// can enrol again; its old certificate stays refused.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=1024
	// +kubebuilder:validation:items:MaxLength=253
	// +kubebuilder:validation:items:Pattern=`^([a-z0-9][a-z0-9.-]*|([*]|[a-z0-9][a-z0-9.-]*)@[A-Za-z0-9][A-Za-z0-9._-]*)$`
	RevokedNodes []string `json:"revokedNodes,omitempty"`
}

// External says how to reach a group that runs in a hub.
type External struct {
	// SecretName names the Secret, in the operator's namespace, that the hub printed
	// for this cluster. It holds the servers' addresses, and a CA for this cluster's
	// nodes that is limited to some volumes.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	SecretName string `json:"secretName"`
}

// Expose describes a Service that leads to any ready member from outside the cluster.
//
// +kubebuilder:validation:XValidation:rule="!has(self.nodePort) || self.type == 'NodePort'",message="nodePort needs type NodePort"
type Expose struct {
	// Type is that of the Service.
	// +optional
	// +kubebuilder:default=LoadBalancer
	// +kubebuilder:validation:Enum=LoadBalancer;NodePort
	Type corev1.ServiceType `json:"type,omitempty"`

	// NodePort is the port on every node. Left out, Kubernetes chooses one.
	// +optional
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=65535
	NodePort int32 `json:"nodePort,omitempty"`

	// Annotations go on the Service, for the load balancer.
	// +optional
	Annotations map[string]string `json:"annotations,omitempty"`
}

// Storage describes the PersistentVolumeClaim of one server.
//
// +kubebuilder:validation:XValidation:rule="has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)",message="storageClassName cannot be changed"
type Storage struct {
	// Size is the space to claim.
	// +optional
	// +kubebuilder:default="10Gi"
	// +kubebuilder:validation:XValidation:rule="isQuantity(string(self))",message="write size as Kubernetes does, with no B and no space: 10G, 1.5Gi or 500k"
	// +kubebuilder:validation:XValidation:rule="!isQuantity(string(self)) || quantity(string(self)).isGreaterThan(quantity('0'))",message="size must be positive"
	// +kubebuilder:validation:XValidation:rule="quantity(string(self)).compareTo(quantity(string(oldSelf))) == 0",message="size cannot be changed; expand the servers' PersistentVolumeClaims instead"
	Size *resource.Quantity `json:"size,omitempty"`

	// StorageClassName is the class to claim from. Left out, it is the cluster's
	// default; empty, the claim binds to a PersistentVolume that has no class.
	// +optional
	// +kubebuilder:validation:MaxLength=253
	StorageClassName *string `json:"storageClassName,omitempty"`
}

// Placement holds the scheduling constraints of the servers' pods.
type Placement struct {
	// NodeSelector holds labels that a server's node must have.
	// +optional
	NodeSelector map[string]string `json:"nodeSelector,omitempty"`

	// Tolerations name the taints that a server's node may have.
	// +optional
	// +listType=atomic
	Tolerations []corev1.Toleration `json:"tolerations,omitempty"`

	// ShareNodes lets servers run on one node when no other will take them. Losing
	// that node may then lose data. Without it, such a server stays Pending.
	// +optional
	ShareNodes bool `json:"shareNodes,omitempty"`
}

// Resources holds the compute resources of one server, as in a container.
type Resources struct {
	// Requests are reserved for the server.
	// +optional
	Requests corev1.ResourceList `json:"requests,omitempty"`

	// Limits are the most that the server may use.
	// +optional
	Limits corev1.ResourceList `json:"limits,omitempty"`
}

// VolumeStorageGroupStatus is what the operator last saw of a group.
type VolumeStorageGroupStatus struct {
	// ObservedGeneration is the generation of the spec that this status describes.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`

	// GroupID is drawn when the group is founded. Once it is set, the operator never
	// founds the group again, even if every disk is empty.
	// +optional
	GroupID string `json:"groupID,omitempty"`

	// Servers are the addresses that clients dial, as IP:PORT, so that a node
	// needs no DNS. The first leads to any ready member, the others to one each.
	// +optional
	// +listType=atomic
	Servers []string `json:"servers,omitempty"`

	// CABundle holds, as PEM, the CAs that the group's servers and nodes trust.
	// +optional
	CABundle string `json:"caBundle,omitempty"`

	// Issuer is the subject key identifier, in hex, of the CA that signs now. A node
	// whose certificate is from another asks for a new one.
	// +optional
	Issuer string `json:"issuer,omitempty"`

	// CAExpiry is when that CA expires.
	// +optional
	CAExpiry *metav1.Time `json:"caExpiry,omitempty"`

	// RevokedNodes are those of the spec that Vice has been told of.
	// +optional
	// +listType=atomic
	RevokedNodes []string `json:"revokedNodes,omitempty"`

	// Leader names the member that orders commits, if there is one.
	// +optional
	Leader string `json:"leader,omitempty"`

	// Members are the servers that run, those that are joining or leaving included.
	// +optional
	// +listType=atomic
	Members []Member `json:"members,omitempty"`

	// ReadyReplicas is the number of members that are ready.
	// +optional
	ReadyReplicas int32 `json:"readyReplicas"`

	// Conditions are these, with the reasons for true, and then for false.
	// Ready: Serving, External; Founding, NoQuorum, DataLost, HubUnreachable.
	// Degraded: MembersImpaired; MembersHealthy.
	// Progressing: Scaling, Updating, Replacing; Settled, ApplyFailed.
	// Secured: MutualTLS, RotatingCA (kubelet has yet to update the members' files),
	// CAExpiring (yours, or a site's, is in its last third); InvalidCA, RevocationPending, Insecure.
	// DeletionBlocked: VolumesRemain.
	// +optional
	// +listType=map
	// +listMapKey=type
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// Member is the state of one server.
type Member struct {
	// Name is also the name of its pod and of its Service.
	Name string `json:"name"`

	// Address is where the other members look for it. A newcomer has none.
	// +optional
	Address string `json:"address,omitempty"`

	// Role is Leader, Voter, Learner (it is copying the data, and has no vote yet)
	// or Outsider (it has yet to join). It is absent while no member can tell.
	// +optional
	Role string `json:"role,omitempty"`

	// Ready says that the member votes, hears the leader and has caught up: it is at
	// most 10 s behind, file contents included.
	Ready bool `json:"ready"`

	// Lag counts the commits that a member has to catch up on. It is 0 for one that
	// is ready, and absent for one that does not answer.
	// +optional
	Lag *int64 `json:"lag,omitempty"`

	// Problem says what is wrong with the member, if anything.
	// +optional
	Problem string `json:"problem,omitempty"`
}

// VolumeStorageGroupList is a list of groups.
//
// +kubebuilder:object:root=true
type VolumeStorageGroupList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`

	Items []VolumeStorageGroup `json:"items"`
}
