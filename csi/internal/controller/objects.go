package controller

import (
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const (
	// managerLabel marks the CodaVolumes that were made here. No other is changed or deleted.
	managerLabel = "app.kubernetes.io/managed-by"
	manager      = "kubecoda-controller"
	// madeForAnnotation tells people which claim or VolumeSnapshot, as NAMESPACE/NAME.
	madeForAnnotation = "kubecoda.io/made-for"

	// patience bounds a wait for the operator. It is below the sidecars' timeout, so
	// that their Event says what is awaited.
	patience = 8 * time.Second
)

func handleOf(volume *v1alpha1.CodaVolume) string { return volume.Namespace + "/" + volume.Name }

// objectName keeps the names that Kubernetes gives. CSI allows any others.
func objectName(name string) string {
	if validation.IsDNS1123Label(name) == nil {
		return name
	}
	return fmt.Sprintf("csi-%.20x", sha256.Sum256([]byte(name)))
}

// newVolume returns what to create for the user's object madeFor, which has no
// namespace if the caller is not Kubernetes.
func (s *service) newVolume(name string, madeFor client.ObjectKey, spec v1alpha1.CodaVolumeSpec) *v1alpha1.CodaVolume {
	volume := &v1alpha1.CodaVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: s.namespace, Name: objectName(name), Labels: map[string]string{managerLabel: manager}},
		Spec:       spec,
	}
	if madeFor.Namespace != "" {
		volume.Annotations = map[string]string{madeForAnnotation: madeFor.String()}
		volume.Spec.Access.Namespaces = []v1alpha1.NamespaceAccess{{Name: madeFor.Namespace}}
	}
	return volume
}

// owns reports whether handle is the one that was given out when volume was made here.
func (s *service) owns(handle string, volume *v1alpha1.CodaVolume) bool {
	return handle == handleOf(volume) && volume.Namespace == s.namespace && volume.Labels[managerLabel] == manager
}

// find returns the CodaVolume behind a handle, or fails with NotFound.
func (s *service) find(ctx context.Context, handle string) (*v1alpha1.CodaVolume, error) {
	key, ok := v1alpha1.HandleKey(handle)
	if !ok {
		return nil, status.Errorf(codes.NotFound, "%.400q is not the NAMESPACE/NAME of a CodaVolume", handle)
	}
	volume := new(v1alpha1.CodaVolume)
	switch err := s.api.Get(ctx, key, volume); {
	case apierrors.IsNotFound(err):
		return nil, status.Errorf(codes.NotFound, "there is no CodaVolume %s", key)
	case err != nil:
		return nil, apiError(err)
	}
	return volume, nil
}

// findMade returns what an earlier call has made by a name, or nil.
func (s *service) findMade(ctx context.Context, name string) (*v1alpha1.CodaVolume, error) {
	handle := s.namespace + "/" + objectName(name)
	switch volume, err := s.find(ctx, handle); {
	case status.Code(err) == codes.NotFound:
		return nil, nil
	case err != nil:
		return nil, err
	case !s.owns(handle, volume):
		return nil, status.Errorf(codes.AlreadyExists, "somebody else has made a CodaVolume %s", handle)
	case !volume.DeletionTimestamp.IsZero():
		return nil, status.Errorf(codes.Aborted, "an earlier CodaVolume %s is being deleted", handle)
	default:
		return volume, nil
	}
}

// awaitMade waits until a new volume is Ready. One that never can be is deleted,
// since the sidecars forget a call that has failed for good.
func (s *service) awaitMade(ctx context.Context, handle string) (*v1alpha1.CodaVolume, error) {
	return s.await(ctx, handle, func(volume *v1alpha1.CodaVolume) error {
		err := s.hopeless(ctx, volume)
		if err == nil {
			return notReady(volume)
		}
		if failed := s.delete(ctx, volume); failed != nil {
			return failed
		}
		return err
	})
}

// hopeless says why a volume that is not at Vice will not get there.
func (s *service) hopeless(ctx context.Context, volume *v1alpha1.CodaVolume) error {
	ready := readyCondition(volume)
	if ready == nil || volume.Status.VolumeName != "" {
		return nil
	}
	switch ready.Reason {
	case v1alpha1.ReasonInvalidSettings, v1alpha1.ReasonInvalidSource:
		return status.Error(codes.InvalidArgument, ready.Message)
	case v1alpha1.ReasonGroupNotFound, v1alpha1.ReasonGroupDeleted, v1alpha1.ReasonCopyRefused:
		return status.Error(codes.FailedPrecondition, ready.Message)
	case v1alpha1.ReasonSourceNotReady:
		if _, err := s.find(ctx, volume.Spec.Source); status.Code(err) == codes.NotFound {
			return err
		}
	}
	return nil
}

// readyCondition is nil until the operator has seen the present spec.
func readyCondition(volume *v1alpha1.CodaVolume) *metav1.Condition {
	if volume.Status.ObservedGeneration != volume.Generation {
		return nil
	}
	return meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionReady)
}

func notReady(volume *v1alpha1.CodaVolume) error {
	switch ready := readyCondition(volume); {
	case ready == nil:
		return status.Errorf(codes.Unavailable, "CodaVolume %s waits for the operator; is it running?", handleOf(volume))
	case ready.Status != metav1.ConditionTrue:
		return status.Errorf(codes.Unavailable, "CodaVolume %s is not ready: %s", handleOf(volume), ready.Message)
	}
	return nil
}

// await reads a volume again for as long as check fails with Unavailable, up to
// patience. The sidecars take that code to mean that the work goes on.
func (s *service) await(ctx context.Context, handle string, check func(*v1alpha1.CodaVolume) error) (*v1alpha1.CodaVolume, error) {
	limit := patience
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)/2)
	}
	giveUp := time.After(limit)
	for pause := 10 * time.Millisecond; ; pause = min(pause*3/2, time.Second) {
		volume, err := s.find(ctx, handle)
		if err == nil {
			err = check(volume)
		}
		if status.Code(err) != codes.Unavailable {
			return volume, err
		}
		select {
		case <-time.After(pause):
		case <-giveUp:
			return nil, err
		case <-ctx.Done():
			return nil, err
		}
	}
}

// delete asks for the deletion of the volume as it was read, and of no later one.
func (s *service) delete(ctx context.Context, volume *v1alpha1.CodaVolume) error {
	return apiError(client.IgnoreNotFound(s.api.Delete(ctx, volume, client.Preconditions{UID: &volume.UID})))
}

// remove deletes the volume or snapshot behind a handle, and waits until it is gone.
// One that was not made here for that handle is left alone.
func (s *service) remove(ctx context.Context, handle string, snapshot bool) error {
	_, err := s.await(ctx, handle, func(volume *v1alpha1.CodaVolume) error {
		if !s.owns(handle, volume) || volume.Spec.Snapshot != snapshot {
			return nil
		}
		if volume.DeletionTimestamp.IsZero() {
			if err := s.delete(ctx, volume); err != nil {
				return err
			}
		}
		return status.Errorf(codes.Unavailable, "CodaVolume %s is not deleted yet: %s", handle, whyKept(volume))
	})
	if status.Code(err) == codes.NotFound {
		return nil
	}
	return err
}

func whyKept(volume *v1alpha1.CodaVolume) string {
	if c := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionDeletionBlocked); c != nil && c.Status == metav1.ConditionTrue {
		return c.Message
	}
	if c := readyCondition(volume); c != nil && c.Status != metav1.ConditionTrue {
		return c.Message
	}
	return "it waits for the operator"
}

// apiError translates the API server's error, if there is one.
func apiError(err error) error {
	switch {
	case err == nil:
		return nil
	case apierrors.IsInvalid(err):
		return status.Error(codes.InvalidArgument, err.Error())
	case apierrors.IsForbidden(err):
		return status.Error(codes.PermissionDenied, err.Error())
	case apierrors.IsAlreadyExists(err), apierrors.IsConflict(err):
		return status.Error(codes.Aborted, err.Error())
	}
	return status.Error(codes.Unavailable, err.Error())
}
