package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// AccessPolicy names the admission policy, and its binding, that check who makes a CodaAccessRequest.
const AccessPolicy = "kubecoda-access"

// CodaAccessRequest is how `kubectl coda` gets at the files of one volume. Nobody needs
// to write one by hand.
//
// The API server admits it only from the user that it names, who must be allowed to `get`
// or, for ReadWrite, to `update` the subresource `codavolumes/files` in its namespace.
// The operator answers with a certificate for ten minutes, lets that user forward ports to
// the volume's servers for as long, and deletes the request after two minutes.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="User",type=string,JSONPath=`.spec.user`
// +kubebuilder:printcolumn:name="Mode",type=string,JSONPath=`.spec.mode`
// +kubebuilder:printcolumn:name="Volume",type=string,JSONPath=`.status.volume`
// +kubebuilder:printcolumn:name="Refusal",type=string,JSONPath=`.status.refusal`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type CodaAccessRequest struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	Spec CodaAccessRequestSpec `json:"spec"`
	// +optional
	Status CodaAccessRequestStatus `json:"status,omitzero"`
}

// CodaAccessRequestSpec says who asks for what. It cannot be changed.
//
// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a request cannot be changed"
// +kubebuilder:validation:XValidation:rule="has(self.volume) != has(self.claim)",message="give either a volume or a claim"
type CodaAccessRequestSpec struct {
	// Volume names a CodaVolume: NAME, or NAMESPACE/NAME of one whose access admits this namespace.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=317
	Volume string `json:"volume,omitempty"`

	// Claim names a PersistentVolumeClaim of this namespace.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	Claim string `json:"claim,omitempty"`

	// Mode is what the user wants to do.
	Mode AccessMode `json:"mode"`

	// User is the sender's name at the API server.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=1024
	User string `json:"user"`

	// Request is a PEM certificate request. Only its key counts. Left out, the answer
	// only describes the volume, which the user may be unable to see in its own namespace.
	// +optional
	// +kubebuilder:validation:MaxLength=16384
	Request string `json:"request,omitempty"`
}

// CodaAccessRequestStatus is the operator's answer. It holds no secret.
type CodaAccessRequestStatus struct {
	// Refusal says why the request is not granted. The other fields are then empty.
	// +optional
	Refusal string `json:"refusal,omitempty"`

	// Volume is the CodaVolume, as NAMESPACE/NAME.
	// +optional
	Volume string `json:"volume,omitempty"`

	// Summary describes it.
	// +optional
	Summary *VolumeSummary `json:"summary,omitempty"`

	// VolumeName is its name at Vice.
	// +optional
	VolumeName string `json:"volumeName,omitempty"`

	// Certificate is the user's, in PEM. It is empty if the servers speak plaintext.
	// +optional
	Certificate string `json:"certificate,omitempty"`

	// CABundle vouches for the servers.
	// +optional
	CABundle string `json:"caBundle,omitempty"`

	// Servers are the pods that have the volume, with those that are ready first.
	// +optional
	// +listType=atomic
	Servers []ServerPod `json:"servers,omitempty"`
}

// VolumeSummary is what the users of a CodaVolume may know of it.
type VolumeSummary struct {
	// State is the reason of its condition Ready.
	State string `json:"state"`
	// Group is its VolumeStorageGroup.
	Group string `json:"group"`
	// Snapshot says that nobody can write to it.
	// +optional
	Snapshot bool `json:"snapshot,omitempty"`
	// CapacityBytes is left out if there is no limit.
	// +optional
	CapacityBytes int64 `json:"capacityBytes,omitempty"`
	// Usage is left out until the operator has seen the volume at Vice.
	// +optional
	Usage *Usage `json:"usage,omitempty"`
	// Conflicts is the number of open conflicts.
	Conflicts int64 `json:"conflicts"`
}

// Summary describes v.
func (v *CodaVolume) Summary() *VolumeSummary {
	summary := &VolumeSummary{State: "Pending", Group: v.Spec.VolumeStorageGroup, Snapshot: v.Spec.Snapshot, Usage: v.Status.Usage, Conflicts: v.Status.Conflicts}
	if ready := meta.FindStatusCondition(v.Status.Conditions, ConditionReady); ready != nil {
		summary.State = ready.Reason
	}
	if v.Spec.Capacity != nil {
		summary.CapacityBytes = v.Spec.Capacity.Value()
	}
	return summary
}

// ServerPod is where a port-forward reaches a server.
type ServerPod struct {
	// Namespace is the operator's.
	Namespace string `json:"namespace"`
	// Name is the pod's.
	Name string `json:"name"`
	// Port is Vice's.
	Port int32 `json:"port"`
}

// IsAnswered reports whether the operator has granted or refused the request.
func (r *CodaAccessRequest) IsAnswered() bool {
	return r.Status.Refusal != "" || r.Status.Volume != ""
}

// CodaAccessRequestList is a list of requests.
//
// +kubebuilder:object:root=true
type CodaAccessRequestList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`

	Items []CodaAccessRequest `json:"items"`
}
