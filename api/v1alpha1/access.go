package v1alpha1

import (
	"cmp"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
)

// Access says who may use a volume. A pod gets the lesser of what its namespace
// and its node may do. In both lists, the first rule that matches applies.
type Access struct {
	// Namespaces may mount, hoard and copy the volume. Its own namespace may also
	// write, unless a rule names it and says otherwise.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=64
	Namespaces []NamespaceAccess `json:"namespaces,omitempty"`

	// Nodes are the only ones that Vice serves the volume to. Left out, every node
	// may read and write; a copy is given the rules that its source has then.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=256
	Nodes []NodeAccess `json:"nodes,omitempty"`
}

// NamespaceAccess admits a namespace.
type NamespaceAccess struct {
	// Name is a namespace, or "*" for all others.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:XValidation:rule="self == '*' || self.matches('^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')",message="give the name of a namespace, or '*' for all"
	Name string `json:"name"`

	// +optional
	// +kubebuilder:default=ReadWrite
	Mode AccessMode `json:"mode,omitempty"`
}

// NodeAccess admits nodes, by name or by their labels.
//
// +kubebuilder:validation:XValidation:rule="has(self.name) != has(self.selector)",message="give either a name or a selector"
type NodeAccess struct {
	// Name is a node, or "*" for all. At a hub, NODE@SITE and *@SITE name the nodes
	// of an edge cluster.
	// +optional
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:XValidation:rule="self.matches('^([*]|[a-z0-9][a-z0-9.-]*)(@[A-Za-z0-9][A-Za-z0-9._-]*)?$')",message="give the name of a node or '*', with @SITE for the nodes of an edge cluster"
	Name string `json:"name,omitempty"`

	// Selector holds labels that a node must have. A node can give itself any label
	// but those under node-restriction.kubernetes.io/.
	// +optional
	// +kubebuilder:validation:MinProperties=1
	// +kubebuilder:validation:MaxProperties=32
	Selector map[string]string `json:"selector,omitempty"`

	// +optional
	// +kubebuilder:default=ReadWrite
	Mode AccessMode `json:"mode,omitempty"`
}

// AccessMode is what may be done with a volume.
//
// +kubebuilder:validation:Enum=ReadOnly;ReadWrite
type AccessMode string

// The modes. No rule can give NoAccess: it is for those whom no rule matches.
const (
	NoAccess  AccessMode = ""
	ReadOnly  AccessMode = "ReadOnly"
	ReadWrite AccessMode = "ReadWrite"
)

const everyone = "*"

// NamespaceAccess returns what pods and profiles in a namespace may do with v.
func (v *CodaVolume) NamespaceAccess(namespace string) AccessMode {
	for _, rule := range v.Spec.Access.Namespaces {
		if rule.Name == namespace || rule.Name == everyone && namespace != v.Namespace {
			return v.grant(rule.Mode)
		}
	}
	if namespace == v.Namespace {
		return v.grant(ReadWrite)
	}
	return NoAccess
}

// NodeAccess returns what a node may do with v.
func (v *CodaVolume) NodeAccess(node string, nodeLabels map[string]string) AccessMode {
	if len(v.Spec.Access.Nodes) == 0 {
		return v.grant(ReadWrite)
	}
	_, site, _ := strings.Cut(node, "@")
	for _, rule := range v.Spec.Access.Nodes {
		selected := len(rule.Selector) > 0 && labels.SelectorFromValidatedSet(rule.Selector).Matches(labels.Set(nodeLabels))
		if selected || rule.Name != "" && slices.Contains([]string{node, everyone, everyone + "@" + site}, rule.Name) {
			return v.grant(rule.Mode)
		}
	}
	return NoAccess
}

func (v *CodaVolume) grant(mode AccessMode) AccessMode {
	if v.Spec.Snapshot {
		return ReadOnly
	}
	return cmp.Or(mode, ReadWrite)
}

// VolumeKey reads a reference to a CodaVolume, NAME or NAMESPACE/NAME, that stands
// in an object of the given namespace.
func VolumeKey(namespace, reference string) types.NamespacedName {
	if other, name, qualified := strings.Cut(reference, "/"); qualified {
		return types.NamespacedName{Namespace: other, Name: name}
	}
	return types.NamespacedName{Namespace: namespace, Name: reference}
}
