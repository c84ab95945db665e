package catalog

import (
	"errors"
	"fmt"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/venus"
)

// Place is all that Venus needs to reach a volume.
type Place struct {
	// Name is the volume's name at Vice, in the VolumeStorageGroup Group.
	Name    string   `json:"name"`
	Group   string   `json:"group"`
	Servers []string `json:"servers"`
	// TLSDir holds the node's certificate for those servers. It is empty for plaintext.
	TLSDir string `json:"tlsDir,omitempty"`
}

// ForVenus returns the place in Venus's terms.
func (p Place) ForVenus() venus.Volume {
	return venus.Volume{Name: p.Name, Servers: p.Servers, TLSDir: p.TLSDir}
}

// OtherNamespaces is the key in Volume.Namespaces for those that it does not name.
const OtherNamespaces = "*"

// Volume is a CodaVolume as one node sees it.
type Volume struct {
	Place

	// Node and Namespaces say what this node, and the pods of each namespace, may do.
	Node       v1alpha1.AccessMode            `json:"node"`
	Namespaces map[string]v1alpha1.AccessMode `json:"namespaces"`
	// Deleting is set while the CodaVolume waits for nodes to send their changes.
	Deleting bool `json:"deleting,omitempty"`
	// Profiles are the HoardProfiles that apply to this node, in the order of their names.
	Profiles []hoardspec.Profile `json:"profiles,omitempty"`
}

// Volumes holds volumes by the NAMESPACE/NAME of their CodaVolume. Several may
// have one name at Vice: see Owners.
type Volumes map[string]Volume

// ErrDenied is what Admit wraps.
var ErrDenied = errors.New("access denied")

// Admit says why a pod of a namespace may not have the volume on this node.
//
// A pod that may only read must ask for no more. It would not be enough to give
// it a read-only mount, which the container runtime may make writable again.
func (v Volume) Admit(namespace string, readOnly bool) error {
	mode, named := v.Namespaces[namespace]
	if !named {
		mode = v.Namespaces[OtherNamespaces]
	}
	const advice = "set readOnly: true in the pod's spec.volumes"
	switch {
	case mode == v1alpha1.NoAccess:
		return fmt.Errorf("%w: its spec.access does not admit the namespace %q", ErrDenied, namespace)
	case v.Node == v1alpha1.NoAccess:
		return fmt.Errorf("%w: its spec.access does not admit this node", ErrDenied)
	case readOnly:
		return nil
	case mode != v1alpha1.ReadWrite:
		return fmt.Errorf("%w: it is read-only for the namespace %q; %s", ErrDenied, namespace, advice)
	case v.Node != v1alpha1.ReadWrite:
		return fmt.Errorf("%w: it is read-only for this node; %s", ErrDenied, advice)
	}
	return nil
}
