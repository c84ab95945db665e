// Package hostmount gives volumes to what runs on a node without the API server: static
// pods and the host's own services. A [Client] on the host does for them what kubelet
// does for other pods. It tells the [Server] in the plugin which volumes it wants, and
// links to their mounts from a directory that a reboot empties. So a volume's path
// either leads into the volume or does not exist, and nothing is written beside it.
package hostmount

import (
	"fmt"
	"path/filepath"
	"strings"

	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/kubecoda/kubecoda/internal/control"
)

// Volume is a CodaVolume that the host wants.
type Volume struct {
	Namespace, Name string
	ReadOnly        bool
}

// Parse reads NAMESPACE/NAME, which may end in :ro or :rw.
func Parse(text string) (v Volume, _ error) {
	key, mode, _ := strings.Cut(strings.TrimSpace(text), ":")
	v.Namespace, v.Name, _ = strings.Cut(key, "/")
	switch strings.ToLower(mode) {
	case "", "rw", "readwrite":
	case "ro", "readonly":
		v.ReadOnly = true
	default:
		return v, fmt.Errorf("%q has an unknown mode; end it in :ro to only read it", text)
	}
	if !v.isValid() {
		return v, fmt.Errorf("%q is not the NAMESPACE/NAME of a CodaVolume", text)
	}
	return v, nil
}

// isValid also makes sure that the names are safe in a path.
func (v Volume) isValid() bool {
	return len(validation.IsDNS1123Label(v.Namespace))+len(validation.IsDNS1123Subdomain(v.Name)) == 0
}

// String returns NAMESPACE/NAME.
func (v Volume) String() string { return v.Namespace + "/" + v.Name }

// target is where the volume is mounted, below the directory that client and server share.
func (v Volume) target(dir string) string {
	if v.ReadOnly {
		return filepath.Join(dir, "ro", v.String())
	}
	return filepath.Join(dir, "rw", v.String())
}

// want makes its volumes the only ones that the host has. The client may be of an older
// release than the server, so fields can only be added.
const want control.Call[[]Volume, answer] = "want"

// ping does nothing.
const ping control.Call[control.None, control.None] = "ping"

type answer struct {
	// Failures say, for each volume in order, why it is not mounted. They are empty for those that are.
	Failures []string
	// Unprepared, unless empty, says why the volumes would not come back after a reboot.
	Unprepared string
}
