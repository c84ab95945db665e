package controllers

import (
	"context"
	"errors"
	"fmt"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// sourceError says why a volume cannot be copied from its source.
type sourceError struct{ metav1.Condition }

func (e sourceError) Error() string { return e.Message }

func badSource(reason string, key client.ObjectKey, format string, args ...any) error {
	return sourceError{notReady(reason, "the source, CodaVolume %s, %s", key, fmt.Sprintf(format, args...))}
}

// clone makes the volume at Vice, with the files and the settings of its source.
func (r *volumeReconciler) clone(ctx context.Context, vice *rpc.Client, volume *v1alpha1.CodaVolume) (protocol.Volume, error) {
	key := v1alpha1.VolumeKey(volume.Namespace, volume.Spec.Source)
	source, err := r.sourceOf(ctx, volume, key)
	if err != nil {
		return protocol.Volume{}, err
	}
	original, err := vice.Volume(ctx, viceName(source))
	switch capacity := volume.Spec.Capacity; {
	case errors.Is(err, protocol.ErrNoVolume):
		return protocol.Volume{}, badSource(v1alpha1.ReasonSourceNotReady, key, "is not at Vice")
	case err != nil:
		return protocol.Volume{}, err
	case capacity != nil && capacity.Value() < original.Bytes && !volume.Spec.Snapshot:
		return protocol.Volume{}, badSource(v1alpha1.ReasonInvalidSource, key, "holds more than the capacity of %s", capacity)
	}
	// Or else a copy would give the files to nodes that the source keeps them from.
	if len(volume.Spec.Access.Nodes) == 0 && len(source.Spec.Access.Nodes) > 0 {
		before := volume.DeepCopy()
		volume.Spec.Access.Nodes = source.Spec.Access.Nodes
		if err := r.api.Patch(ctx, volume, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{})); err != nil {
			return protocol.Volume{}, err
		}
	}
	made, err := vice.CloneVolume(ctx, original.Name, viceName(volume), volume.Spec.Snapshot)
	if errors.Is(err, protocol.ErrInvalid) {
		return made, badSource(v1alpha1.ReasonCopyRefused, key, "cannot be copied: %v", err)
	}
	return made, err
}

// sourceOf returns a volume's source, if it may be copied. The CSI controller's
// volumes, in the operator's namespace, may copy any: it checks the claim's namespace.
func (r *volumeReconciler) sourceOf(ctx context.Context, volume *v1alpha1.CodaVolume, key client.ObjectKey) (*v1alpha1.CodaVolume, error) {
	var source v1alpha1.CodaVolume
	switch err := r.api.Get(ctx, key, &source); {
	case apierrors.IsNotFound(err):
		return nil, badSource(v1alpha1.ReasonSourceNotReady, key, "does not exist")
	case err != nil:
		return nil, err
	case source.UID == volume.UID:
		return nil, badSource(v1alpha1.ReasonInvalidSource, key, "is the volume itself")
	case volume.Namespace != r.namespace && source.NamespaceAccess(volume.Namespace) == v1alpha1.NoAccess:
		return nil, badSource(v1alpha1.ReasonInvalidSource, key, "does not admit namespace %q in its spec.access", volume.Namespace)
	case source.Spec.VolumeStorageGroup != volume.Spec.VolumeStorageGroup:
		return nil, badSource(v1alpha1.ReasonInvalidSource, key, "is on another VolumeStorageGroup, %q", source.Spec.VolumeStorageGroup)
	}
	return &source, nil
}
