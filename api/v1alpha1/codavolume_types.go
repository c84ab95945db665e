package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// CodaVolume is a file tree that pods on many nodes share, and that keeps
// working on a node that is offline. Its root has mode 0777.
//
// Deleting it deletes its files, but not its copies. That waits while a node's last
// report shows unsent changes or a pod that can write; the volume is still served
// meanwhile, but to no new pod. The annotation `kubecoda.io/force-delete: "true"` ends the wait.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:categories=kubecoda
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="VSG",type=string,JSONPath=`.spec.volumeStorageGroup`
// +kubebuilder:printcolumn:name="Capacity",type=string,JSONPath=`.spec.capacity`
// +kubebuilder:printcolumn:name="Bytes",type=integer,JSONPath=`.status.usage.bytes`,priority=1
// +kubebuilder:printcolumn:name="Files",type=integer,JSONPath=`.status.usage.files`,priority=1
// +kubebuilder:printcolumn:name="Conflicts",type=integer,JSONPath=`.status.conflicts`
// +kubebuilder:printcolumn:name="Source",type=string,JSONPath=`.spec.source`,priority=1
// +kubebuilder:printcolumn:name="Volume",type=string,JSONPath=`.status.volumeName`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type CodaVolume struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// +optional
	// +kubebuilder:default={}
	Spec CodaVolumeSpec `json:"spec,omitzero"`
	// +optional
	Status CodaVolumeStatus `json:"status,omitzero"`
}

// ForceDeleteAnnotation with the value "true" lets a CodaVolume's deletion go on
// although nodes may have unsent changes. They keep those as an archive.
const ForceDeleteAnnotation = "kubecoda.io/force-delete"

// CodaVolumeSpec says where a volume is kept, and holds its settings.
//
// +kubebuilder:validation:XValidation:rule="has(self.source) == has(oldSelf.source) && (!has(self.source) || self.source == oldSelf.source)",message="source cannot be changed"
// +kubebuilder:validation:XValidation:rule="(has(self.snapshot) && self.snapshot) == (has(oldSelf.snapshot) && oldSelf.snapshot)",message="snapshot cannot be changed; to write to a snapshot, make a volume with it as the source"
// +kubebuilder:validation:XValidation:rule="!has(self.snapshot) || !self.snapshot || has(self.source)",message="a snapshot needs a source"
// +kubebuilder:validation:XValidation:rule="has(self.externalName) == has(oldSelf.externalName) && (!has(self.externalName) || self.externalName == oldSelf.externalName)",message="externalName cannot be changed"
// +kubebuilder:validation:XValidation:rule="!has(self.externalName) || !has(self.source) && !has(self.capacity) && !has(self.resolvers) && self.coherence == 'Auto' && self.onUpdate == 'Invalidate' && self.writeMode == 'WriteBack' && self.ordering == 'Ordered' && self.locks != 'Cluster' && self.onMiss == 'Fail'",message="the hub decides the source, capacity and settings of a volume that has an externalName; set them there"
type CodaVolumeSpec struct {
	// VolumeStorageGroup names the group that holds the volume. It cannot be changed.
	// +optional
	// +kubebuilder:default=default
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=40
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a volume cannot move to another group"
	VolumeStorageGroup string `json:"volumeStorageGroup,omitempty"`

	// ExternalName names the volume at the hub, if the group is external: by its
	// CodaVolume's NAMESPACE/NAME there, or by its name at Vice. The hub decides its
	// capacity and settings, and keeps it when this is deleted. The first CodaVolume to
	// name it gets it, in whichever namespace. Others share it through that one's
	// access, which only this cluster's nodes enforce.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=255
	ExternalName string `json:"externalName,omitempty"`

	// Source names a CodaVolume of the same group whose files this one starts with:
	// NAME, or NAMESPACE/NAME of one whose access admits this namespace. The copy has
	// what has reached Vice, and once it is Ready does not need its source. This cannot
	// be changed.
	// +optional
	// +kubebuilder:validation:MaxLength=317
	// +kubebuilder:validation:XValidation:rule="self.matches('^([a-z0-9-]+/)?[a-z0-9.-]+$')",message="name a CodaVolume, as NAME or NAMESPACE/NAME"
	Source string `json:"source,omitempty"`

	// Snapshot keeps the volume as its source was. Nobody can write to it.
	// +optional
	Snapshot bool `json:"snapshot,omitempty"`

	// Access says which namespaces and nodes may use the volume. Left out, these
	// are its own namespace and every node.
	// +optional
	Access Access `json:"access,omitzero"`

	// Capacity is the size of the volume. Left out, there is no limit.
	// +optional
	// +kubebuilder:validation:XValidation:rule="isQuantity(string(self))",message="write capacity as Kubernetes does, with no B and no space: 10G, 1.5Gi or 500k"
	// +kubebuilder:validation:XValidation:rule="!isQuantity(string(self)) || quantity(string(self)).isGreaterThan(quantity('0')) && quantity(string(self)).isLessThan(quantity('4Ei'))",message="capacity must be positive and below 4Ei; leave it out for no limit"
	Capacity *resource.Quantity `json:"capacity,omitempty"`

	// Coherence says how a node learns that its cache is out of date: from one
	// callback for the volume, from one for each file, or by asking at each open.
	// Auto chooses between the callbacks.
	// +optional
	// +kubebuilder:default=Auto
	// +kubebuilder:validation:Enum=Auto;VolumeCallbacks;FileCallbacks;ValidateOnOpen
	Coherence string `json:"coherence,omitempty"`

	// OnUpdate says when a node fetches a new version of a file that it has cached:
	// at the next use with Invalidate, and at once with Push.
	// +optional
	// +kubebuilder:default=Invalidate
	// +kubebuilder:validation:Enum=Invalidate;Push
	OnUpdate string `json:"onUpdate,omitempty"`

	// WriteMode says whether programs wait for Vice to commit their changes: never
	// with WriteBack.
	// +optional
	// +kubebuilder:default=WriteBack
	// +kubebuilder:validation:Enum=WriteBack;WriteThrough
	WriteMode string `json:"writeMode,omitempty"`

	// Ordering says in what order a node's changes reach Vice. With Ordered, Vice always
	// has what a power cut at that node could have left. With Independent, unrelated
	// files may overtake a large one.
	// +optional
	// +kubebuilder:default=Ordered
	// +kubebuilder:validation:Enum=Ordered;Independent
	Ordering string `json:"ordering,omitempty"`

	// Locks says whom a file lock excludes: with Connected, programs on all nodes while
	// the node is connected, and on that node otherwise. With Node it is always those on the
	// same node. With Cluster it is always all, and a node that is offline gets no new lock.
	// +optional
	// +kubebuilder:default=Connected
	// +kubebuilder:validation:Enum=Connected;Node;Cluster
	Locks string `json:"locks,omitempty"`

	// OnMiss says what happens to a program that needs an uncached file while its
	// node is offline: it gets an error, or it waits for the link.
	// +optional
	// +kubebuilder:default=Fail
	// +kubebuilder:validation:Enum=Fail;Wait
	OnMiss string `json:"onMiss,omitempty"`

	// PeerFetch lets the nodes of one site fetch contents from each other.
	// +optional
	// +kubebuilder:default=true
	PeerFetch *bool `json:"peerFetch,omitempty"`

	// Resolvers say what happens when two nodes have changed one file. The first
	// rule that matches applies; with none, both versions are kept.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=64
	Resolvers []ResolverRule `json:"resolvers,omitempty"`
}

// ResolverRule chooses the resolver for some files.
type ResolverRule struct {
	// Glob selects the files: by name, as "*.log" does, or, if it has a slash, by
	// their path from the volume's root, as "logs/**" does.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=255
	Glob string `json:"glob"`

	// Resolver settles their conflicts.
	Resolver Resolver `json:"resolver"`
}

// Resolver is a way to settle a conflict between two versions of a file.
//
// +kubebuilder:validation:Enum=KeepBoth;MergeText;Append;PreferServer;PreferLocal
type Resolver string

// The resolvers.
const (
	// ResolverKeepBoth keeps the later arrival beside the file, as a copy.
	ResolverKeepBoth Resolver = "KeepBoth"
	// ResolverMergeText merges edits to different lines.
	ResolverMergeText Resolver = "MergeText"
	// ResolverAppend keeps the lines that each side added.
	ResolverAppend Resolver = "Append"
	// ResolverPreferServer keeps the version that reached the servers first.
	ResolverPreferServer Resolver = "PreferServer"
	// ResolverPreferLocal keeps the later arrival.
	ResolverPreferLocal Resolver = "PreferLocal"
)

// CodaVolumeStatus is what the operator last saw of a volume.
type CodaVolumeStatus struct {
	// ObservedGeneration is the generation of the spec that this status describes.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`

	// VolumeName is the volume's name at Vice, set once it exists there. A
	// CodaVolume that is deleted and made again gets another, so that no node
	// mistakes the new volume for the one in its cache.
	// +optional
	VolumeName string `json:"volumeName,omitempty"`

	// SourceBytes adds up the sizes of the files that were copied from the source.
	// +optional
	SourceBytes int64 `json:"sourceBytes,omitempty"`

	// Usage is what the volume holds at Vice. It follows a change within about 20 s, and
	// a volume that keeps changing every five minutes.
	// +optional
	Usage *Usage `json:"usage,omitempty"`

	// Claims are the first 32 that are bound to the volume, as NAMESPACE/NAME.
	// +optional
	// +listType=atomic
	Claims []string `json:"claims,omitempty"`

	// Conflicts is the number of open conflicts. New ones raise the Event NewConflicts
	// within about 10 s.
	// +optional
	Conflicts int64 `json:"conflicts"`

	// Conditions are Ready, whose message says why it is not, and DeletionBlocked,
	// which names the nodes that a deletion waits for.
	// +optional
	// +listType=map
	// +listMapKey=type
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// Usage is what a volume holds.
type Usage struct {
	// Bytes adds up the sizes of the files, as capacity does.
	Bytes int64 `json:"bytes"`
	// Files counts the files, directories and links.
	Files int64 `json:"files"`
}

// CodaVolumeList is a list of volumes.
//
// +kubebuilder:object:root=true
type CodaVolumeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`

	Items []CodaVolume `json:"items"`
}
