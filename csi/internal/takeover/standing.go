package takeover

import (
	"errors"
	"io/fs"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/statefile"
)

// Standing changes whenever a node has been declared gone, and so may have been preempted.
type Standing struct {
	UID          types.UID `json:"uid"`
	OutOfService string    `json:"outOfService,omitempty"`
}

// StandingOf returns the standing of a Node.
func StandingOf(node metav1.Object) Standing {
	return Standing{UID: node.GetUID(), OutOfService: node.GetAnnotations()[v1alpha1.OutOfServiceAnnotation]}
}

// NoteStanding stores this node's standing at path, having called doubt if it has changed. A node
// that reaches the API server and not Vice would otherwise start a pod with a claim that it has lost.
func NoteStanding(path string, now Standing, doubt func() error) error {
	var before Standing
	switch err := statefile.Read(path, &before); {
	case before == now:
		return nil
	case !errors.Is(err, fs.ErrNotExist):
		if err := doubt(); err != nil {
			return err
		}
	}
	return statefile.Write(path, now)
}
