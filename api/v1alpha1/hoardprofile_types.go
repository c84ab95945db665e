package v1alpha1

import (
	"cmp"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
)

// HoardProfile says which files of a volume some nodes keep in their caches, so
// that they have them when they go offline. No pod has to mount the volume.
//
// Every node is sent every change to a profile, so only a new reason is written to the
// status at once. Counts and coverage wait up to 30 s, and other figures up to 5 minutes.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:shortName=hoard,categories=kubecoda
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="Volume",type=string,JSONPath=`.status.volume`
// +kubebuilder:printcolumn:name="Hoarded",type=string,JSONPath=`.status.conditions[?(@.type=="Hoarded")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Hoarded")].reason`
// +kubebuilder:printcolumn:name="Nodes",type=integer,JSONPath=`.status.selectedNodes`
// +kubebuilder:printcolumn:name="Complete",type=integer,JSONPath=`.status.hoardedNodes`
// +kubebuilder:printcolumn:name="Coverage",type=string,JSONPath=`.status.coverage`
// +kubebuilder:printcolumn:name="Version",type=integer,JSONPath=`.status.version`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type HoardProfile struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// +required
	Spec HoardProfileSpec `json:"spec"`
	// +optional
	Status HoardProfileStatus `json:"status,omitzero"`
}

// HoardProfileSpec says what to keep, and where.
//
// +kubebuilder:validation:XValidation:rule="has(self.volume) != has(self.claimName)",message="give either a volume or a claimName"
type HoardProfileSpec struct {
	// Volume names a CodaVolume: NAME in the profile's namespace, or NAMESPACE/NAME
	// of one whose access admits that namespace.
	// +optional
	// +kubebuilder:validation:MaxLength=317
	// +kubebuilder:validation:XValidation:rule="self.matches('^([a-z0-9-]+/)?[a-z0-9.-]+$')",message="name a CodaVolume, as NAME or NAMESPACE/NAME"
	Volume string `json:"volume,omitempty"`

	// ClaimName names the volume by a PersistentVolumeClaim in the profile's namespace.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	ClaimName string `json:"claimName,omitempty"`

	// NodeSelector holds labels that a node must have. Left out, it selects every
	// node that the volume's access admits.
	// +optional
	// +kubebuilder:validation:MaxProperties=32
	NodeSelector map[string]string `json:"nodeSelector,omitempty"`

	// Scale is a percentage that multiplies the priority of every entry, to rank
	// this profile against others.
	// +optional
	// +kubebuilder:default=100
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=100
	Scale int32 `json:"scale,omitempty"`

	// Refresh is any word, such as the name of a release. Change it once Vice has what you have
	// published. As after any change to the spec, each node then asks Vice for the volume's
	// version, and the profile is not Hoarded until all of them have that version.
	// +optional
	// +kubebuilder:validation:MaxLength=128
	Refresh string `json:"refresh,omitempty"`

	// Entries name the files.
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=1000
	Entries []HoardEntry `json:"entries"`
}

// HoardEntry names a file, or a directory and some of what is below it.
//
// +kubebuilder:validation:XValidation:rule="self.reach != 'Object' || !(has(self.static) && self.static) && !has(self.include) && !has(self.exclude)",message="static, include and exclude are about what lies below the path, so they need the reach Children or Descendants"
type HoardEntry struct {
	// Path starts at the volume's root, which is ".". It may lead through symlinks,
	// and need not exist yet.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=4096
	// +kubebuilder:validation:XValidation:rule="!('/' + self + '/').contains('/../')",message="a path starts at the volume's root and cannot contain '..'"
	Path string `json:"path"`

	// Priority decides what stays when not everything fits: the higher.
	// +optional
	// +kubebuilder:default=10
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=1000
	Priority int32 `json:"priority,omitempty"`

	// Reach is how far the entry goes if Path is a directory: to the directory
	// alone, to its children, or to all its descendants.
	// +optional
	// +kubebuilder:default=Descendants
	// +kubebuilder:validation:Enum=Object;Children;Descendants
	Reach string `json:"reach,omitempty"`

	// Static keeps the entry to the names that a node finds at first. Without it,
	// the entry follows new names.
	// +optional
	Static bool `json:"static,omitempty"`

	// Include keeps the entry to the files that match one of these globs: by name,
	// as "*.onnx" does, or, if the glob has a slash, by their path from Path.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=32
	// +kubebuilder:validation:items:MinLength=1
	// +kubebuilder:validation:items:MaxLength=256
	Include []string `json:"include,omitempty"`

	// Exclude leaves out the files and directories that match one of these globs.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=32
	// +kubebuilder:validation:items:MinLength=1
	// +kubebuilder:validation:items:MaxLength=256
	Exclude []string `json:"exclude,omitempty"`
}

// HoardProfileStatus sums up the reports of the selected nodes.
type HoardProfileStatus struct {
	// ObservedGeneration is the generation of the spec that this status describes.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`

	// Volume is the NAMESPACE/NAME of the CodaVolume that the spec leads to.
	// +optional
	Volume string `json:"volume,omitempty"`

	// SelectedNodes counts the nodes that match the selector and may read the volume.
	// +optional
	SelectedNodes int32 `json:"selectedNodes"`

	// HoardedNodes counts those of them whose current report says that they have everything.
	// +optional
	HoardedNodes int32 `json:"hoardedNodes"`

	// Coverage is the share of what is wanted that the average node has, as "97%".
	// A node without a current report counts as having nothing.
	// +optional
	Coverage string `json:"coverage,omitempty"`

	// Version is the version of the volume that all selected nodes have at least. Vice had it when
	// they asked, after the last change to the spec. It is absent unless the profile is Hoarded.
	// +optional
	Version int64 `json:"version,omitempty"`

	// NodeLabel is the key of a label, with the value "true", that a Node gets once it has
	// had everything. The Node keeps the label for as long as the profile applies to it.
	// +optional
	NodeLabel string `json:"nodeLabel,omitempty"`

	// Nodes are at most 10 of the selected nodes, those that lack something first.
	// Each node's CodaNode has its own figures.
	// +optional
	// +listType=atomic
	Nodes []NodeCoverage `json:"nodes,omitempty"`

	// Conditions holds Hoarded. True, as Complete, when every selected node is connected to Vice,
	// and has a current report that it has cached all of this generation, at the version in the
	// status or a later one. Unknown: NodesPending, NodesSilent, NodesDisconnected.
	// False: Incomplete, NoNodes, VolumeNotReady, AccessDenied, InvalidEntries.
	// +optional
	// +listType=map
	// +listMapKey=type
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// NodeCoverage is how far one node has come with a profile.
type NodeCoverage struct {
	// Name is the node's.
	Name string `json:"name"`

	// State is Hoarded, Incomplete, Pending (the node has not reported on this generation,
	// or has yet to ask Vice for its version), Disconnected (it has all that it knows of, and
	// cannot reach Vice) or Silent (the figures are those of its last report).
	State string `json:"state"`

	// Version is that of the node's report.
	// +optional
	Version int64 `json:"version,omitempty"`

	Coverage `json:",inline"`
}

// The states of a NodeCoverage.
const (
	CoverageHoarded      = "Hoarded"
	CoverageIncomplete   = "Incomplete"
	CoveragePending      = "Pending"
	CoverageDisconnected = "Disconnected"
	CoverageSilent       = "Silent"
)

// Coverage compares what a profile wants with what a node has cached.
type Coverage struct {
	// WantedFiles counts the files that the profile takes in.
	// +optional
	WantedFiles int64 `json:"wantedFiles"`

	// WantedBytes adds up the lengths of the wanted files.
	// +optional
	WantedBytes int64 `json:"wantedBytes"`

	// CachedFiles counts the wanted files whose current versions the node has.
	// +optional
	CachedFiles int64 `json:"cachedFiles"`

	// CachedBytes adds up the lengths of the cached files.
	// +optional
	CachedBytes int64 `json:"cachedBytes"`

	// UnlistedDirs counts the directories whose files are not known yet, and so are
	// in none of these figures.
	// +optional
	UnlistedDirs int64 `json:"unlistedDirs,omitempty"`

	// UnguaranteedBytes is the most of the wanted bytes that may be evicted, or find no
	// room, because the node's hoards take over three quarters of its cache.
	// +optional
	UnguaranteedBytes int64 `json:"unguaranteedBytes,omitempty"`

	// Warning names the globs that have matched nothing.
	// +optional
	// +kubebuilder:validation:MaxLength=256
	Warning string `json:"warning,omitempty"`

	// Reason says why something is missing: NoSuchPath, NoMatch, NoSpace, Failed,
	// Offline or Fetching. It is absent if and only if everything is cached.
	// +optional
	// +kubebuilder:validation:MaxLength=32
	Reason string `json:"reason,omitempty"`

	// Detail says more, with a path as an example.
	// +optional
	// +kubebuilder:validation:MaxLength=256
	Detail string `json:"detail,omitempty"`
}

// HoardProfileList is a list of profiles.
//
// +kubebuilder:object:root=true
type HoardProfileList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`

	Items []HoardProfile `json:"items"`
}

// VolumeKey returns the namespace and name of the profile's CodaVolume. The name is
// empty until the operator has followed a claim to it.
func (p *HoardProfile) VolumeKey() types.NamespacedName {
	return VolumeKey(p.Namespace, cmp.Or(p.Spec.Volume, p.Status.Volume))
}

// AppliesTo reports whether a node is to hoard p, whose CodaVolume is volume.
func (p *HoardProfile) AppliesTo(volume *CodaVolume, node string, nodeLabels map[string]string) bool {
	return labels.SelectorFromValidatedSet(p.Spec.NodeSelector).Matches(labels.Set(nodeLabels)) &&
		volume.NamespaceAccess(p.Namespace) != NoAccess && volume.NodeAccess(node, nodeLabels) != NoAccess
}
