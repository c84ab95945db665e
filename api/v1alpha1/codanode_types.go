package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// CodaNode is what a node last said of itself. The node makes it, under its own
// name, and may write no other. It goes when its Node does, if the node has nothing
// unsent and no pod that can write.
//
// A change of link, of a profile's reason or of conflicts, a volume's first or last
// pod, and a backlog that is over 30 s old or has no pod are reported within a second
// or so; after 20 in a row, every 30 s. Mere figures wait a fifth of the report interval.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,categories=kubecoda
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="State",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Backlog",type=integer,JSONPath=`.status.pendingRecords`
// +kubebuilder:printcolumn:name="Oldest",type=date,JSONPath=`.status.pendingSince`
// +kubebuilder:printcolumn:name="Cached",type=integer,JSONPath=`.status.cache.usedBytes`,priority=1
// +kubebuilder:printcolumn:name="Version",type=string,JSONPath=`.status.version`,priority=1
// +kubebuilder:printcolumn:name="Last-Report",type=date,JSONPath=`.status.lastReport`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type CodaNode struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// +optional
	Status CodaNodeStatus `json:"status,omitzero"`
}

// SyncAnnotation asks a node to send its logs, and to answer in its status. The
// value is any new word of up to 64 bytes.
const SyncAnnotation = "kubecoda.io/sync"

// CodaNodeStatus has two writers, and each patches only its own fields: the node
// those of its report, and the operator the rest.
type CodaNodeStatus struct {
	NodeReport `json:",inline"`

	// Peers are the nodes of the same site that this one shares contents with:
	// those that have one of its volumes and may read it. A site of more than 17
	// nodes is cut into cells.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=16
	Peers []Peer `json:"peers,omitempty"`

	// Conditions holds Ready, whose reason is the node's state. True: Connected, Weak,
	// Idle (it has no volume). False: Disconnected (from Vice, for some volume), Revoked,
	// NotRegistered (kubelet does not know the driver, so it mounts no volume),
	// PluginDown (no plugin pod on the node is ready, so its report is out of date).
	// Unknown: Silent (since its report, Kubernetes has lost the Node, or twice the
	// interval has passed by the API server's clock; only a new report ends that),
	// NodeGone (the Node is deleted and may have unsent changes; delete the CodaNode
	// to give them up).
	// +optional
	// +listType=map
	// +listMapKey=type
	// +kubebuilder:validation:MaxItems=8
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// NodeReport is the part of a CodaNode's status that the node writes.
type NodeReport struct {
	// LastReport is when the node wrote the report, by its own clock.
	// +optional
	LastReport metav1.MicroTime `json:"lastReport,omitzero"`

	// ReportIntervalSeconds is the longest that the node waits between reports. After
	// twice that it counts as silent. Left out, it is 300.
	// +optional
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=3600
	ReportIntervalSeconds int32 `json:"reportIntervalSeconds,omitempty"`

	// Version is that of the node's plugin.
	// +optional
	// +kubebuilder:validation:MaxLength=128
	Version string `json:"version,omitempty"`

	// Backlog is that of all the volumes together.
	Backlog `json:",inline"`

	// Volumes are those that the node mounts, hoards or has unsent changes to.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=1024
	Volumes []VolumeReport `json:"volumes,omitempty"`

	// +optional
	Cache CacheReport `json:"cache,omitzero"`

	// Profiles are the HoardProfiles that are in force on the node.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=1024
	Profiles []ProfileReport `json:"profiles,omitempty"`

	// CertificateExpiry is when the first of the node's certificates expires.
	// +optional
	CertificateExpiry *metav1.Time `json:"certificateExpiry,omitempty"`

	// PeerAddress is where the node serves its site, as IP:PORT.
	// +optional
	// +kubebuilder:validation:MaxLength=64
	PeerAddress string `json:"peerAddress,omitempty"`

	// Sync answers the latest value of the annotation kubecoda.io/sync.
	// +optional
	Sync *SyncReport `json:"sync,omitempty"`
}

// Backlog measures the changes that have not reached Vice.
type Backlog struct {
	// PendingRecords counts the changes that have not reached Vice.
	// +optional
	PendingRecords int64 `json:"pendingRecords"`

	// PendingBytes adds up the lengths of the files with such changes.
	// +optional
	PendingBytes int64 `json:"pendingBytes,omitempty"`

	// PendingSince is when the oldest such change was made.
	// +optional
	PendingSince *metav1.Time `json:"pendingSince,omitempty"`
}

// VolumeReport is the state of one volume on a node.
type VolumeReport struct {
	// Name is the CodaVolume's NAMESPACE/NAME.
	// +kubebuilder:validation:MaxLength=317
	Name string `json:"name"`

	// VolumeName is its name at Vice, which tells it from an earlier one by that name.
	// +kubebuilder:validation:MaxLength=255
	VolumeName string `json:"volumeName"`

	// Link is the state of the connection to Vice.
	// +optional
	Link Link `json:"link,omitempty"`

	// Reason says why the volume is disconnected, or why its backlog is not draining.
	// +optional
	// +kubebuilder:validation:MaxLength=512
	Reason string `json:"reason,omitempty"`

	Backlog `json:",inline"`

	// Conflicts is the number of open conflicts, as far as the node knows.
	// +optional
	Conflicts int64 `json:"conflicts,omitempty"`

	// Mounted says that a pod has the volume.
	// +optional
	Mounted bool `json:"mounted,omitempty"`

	// Writable says that a pod can write to it.
	// +optional
	Writable bool `json:"writable,omitempty"`
}

// Link is the state of a node's connection to Vice.
//
// +kubebuilder:validation:Enum=Connected;Weak;Disconnected
type Link string

// The states of a link.
const (
	LinkConnected    Link = "Connected"
	LinkWeak         Link = "Weak"
	LinkDisconnected Link = "Disconnected"
)

// CacheReport measures the one cache that a node has for all its volumes.
type CacheReport struct {
	// UsedBytes is the disk space of the cached files.
	// +optional
	UsedBytes int64 `json:"usedBytes"`

	// LimitBytes is the most that they may take.
	// +optional
	LimitBytes int64 `json:"limitBytes"`
}

// ProfileReport is how far a node has come with one HoardProfile.
type ProfileReport struct {
	// Name is the profile's NAMESPACE/NAME.
	// +kubebuilder:validation:MaxLength=317
	Name string `json:"name"`

	// UID is that of the profile that the figures are for.
	UID types.UID `json:"uid"`

	// Generation is that of the same profile.
	Generation int64 `json:"generation"`

	// VolumeName is the name at Vice of the volume that the figures are for.
	// +kubebuilder:validation:MaxLength=255
	VolumeName string `json:"volumeName"`

	// Version is the version that the volume had at Vice after the node had heard of this generation.
	// The figures are for that version or a later one. It is absent until the hoard has come that far.
	// +optional
	Version int64 `json:"version,omitempty"`

	Coverage `json:",inline"`
}

// SyncReport is the outcome of a request to send all logs.
type SyncReport struct {
	// Request is the value of the annotation that this answers.
	// +kubebuilder:validation:MaxLength=64
	Request string `json:"request"`

	// Error says what could not be sent. Without one, Vice has every change that was
	// made on the node before the request.
	// +optional
	// +kubebuilder:validation:MaxLength=1024
	Error string `json:"error,omitempty"`
}

// Peer is a neighbour of a node.
type Peer struct {
	// Name is the neighbour's, as in its certificate.
	Name string `json:"name"`

	// Address is its PeerAddress.
	Address string `json:"address"`

	// Volumes are the names at Vice of the volumes that both nodes have and may read,
	// and that allow peerFetch.
	// +listType=atomic
	Volumes []string `json:"volumes"`
}

// CodaNodeList is a list of nodes.
//
// +kubebuilder:object:root=true
type CodaNodeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`

	Items []CodaNode `json:"items"`
}
