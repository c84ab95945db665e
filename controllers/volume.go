package controllers

import (
	"context"
	"errors"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// volumeWorkers keeps a slow call from holding up every volume.
const volumeWorkers = 8

// volumeReconciler keeps a volume at Vice for each CodaVolume, and polls it.
type volumeReconciler struct {
	api  apiClient
	vice viceDialer
	poll time.Duration
}

func (r *volumeReconciler) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).
		For(&v1alpha1.CodaVolume{}, builder.WithPredicates(predicate.GenerationChangedPredicate{})).
		Watches(&v1alpha1.VolumeStorageGroup{}, handler.EnqueueRequestsFromMapFunc(r.volumesOf)).
		WithOptions(controller.Options{MaxConcurrentReconciles: volumeWorkers}).
		Complete(r)
}

func (r *volumeReconciler) volumesOf(ctx context.Context, group client.Object) []reconcile.Request {
	volumes, err := r.api.volumesOf(ctx, group.GetName())
	if err != nil {
		log.FromContext(ctx).Error(err, "Cannot list a group's volumes; they wait for their next poll")
	}
	requests := make([]reconcile.Request, len(volumes))
	for i := range volumes {
		requests[i].NamespacedName = client.ObjectKeyFromObject(&volumes[i])
	}
	return requests
}

// Reconcile implements reconcile.Reconciler. Trouble with Vice is not an error
// here: it goes into the Ready condition, and the next poll tries again.
func (r *volumeReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var volume v1alpha1.CodaVolume
	if err := r.api.Get(ctx, req.NamespacedName, &volume); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	status := volume.Status.DeepCopy()
	status.ObservedGeneration = volume.Generation

	var condition metav1.Condition
	var err error
	if volume.DeletionTimestamp.IsZero() {
		condition, err = r.provide(ctx, &volume, status)
	} else {
		var removed bool
		if condition, removed, err = r.remove(ctx, &volume); removed {
			return retryIfStale(reconcile.Result{}, client.IgnoreNotFound(r.api.release(ctx, &volume)))
		}
	}
	if err != nil {
		return retryIfStale(reconcile.Result{}, err)
	}

	next := reconcile.Result{RequeueAfter: r.poll}
	if condition.Reason == v1alpha1.ReasonViceError {
		next.RequeueAfter = min(r.poll, viceRetry)
	}
	setCondition(&status.Conditions, volume.Generation, condition)
	return retryIfStale(next, r.report(ctx, &volume, status))
}

// provide makes the volume exist with its settings, notes in status what Vice
// says of it, and returns its Ready condition.
func (r *volumeReconciler) provide(ctx context.Context, volume *v1alpha1.CodaVolume, status *v1alpha1.CodaVolumeStatus) (metav1.Condition, error) {
	group, err := r.groupOf(ctx, volume)
	if err != nil {
		return metav1.Condition{}, err
	}
	settings, invalid := viceSettings(volume.Spec)
	switch {
	case invalid != nil:
		return notReady(v1alpha1.ReasonInvalidSettings, "%v", invalid), nil
	case group == nil:
		return notReady(v1alpha1.ReasonGroupNotFound, "there is no VolumeStorageGroup %q", volume.Spec.VolumeStorageGroup), nil
	case !group.DeletionTimestamp.IsZero() && !controllerutil.ContainsFinalizer(volume, finalizer):
		return notReady(v1alpha1.ReasonGroupDeleted, "VolumeStorageGroup %q is being deleted and takes no new volumes", group.Name), nil
	case readyReason(group) == v1alpha1.ReasonDataLost && status.VolumeName != "":
		return volumeLost(group, status.VolumeName), nil
	case readyReason(group) != v1alpha1.ReasonServing:
		return groupNotReady(group), nil
	}

	// The finalizer comes before the volume at Vice, so that none is left behind,
	// and no sooner, so that one that never reached Vice is deleted at once.
	if err := r.api.hold(ctx, volume); err != nil {
		return metav1.Condition{}, err
	}
	var found protocol.Volume
	err = r.vice.call(ctx, group.Status.Servers, func(ctx context.Context, vice *rpc.Client) (err error) {
		found, err = ensureVolume(ctx, vice, volume, settings)
		return err
	})
	switch {
	case errors.Is(err, protocol.ErrNoVolume):
		return volumeLost(group, status.VolumeName), nil
	case err != nil:
		return viceError(group, err), nil
	}
	status.VolumeName, status.Conflicts = found.Name, found.Conflicts
	return ready(v1alpha1.ReasonAvailable, "the volume is on VolumeStorageGroup %q", group.Name), nil
}

// ensureVolume creates the volume or brings its settings up to date. One that
// once existed is never created again: pods would take it for their own, emptied.
func ensureVolume(ctx context.Context, vice *rpc.Client, volume *v1alpha1.CodaVolume, settings protocol.Settings) (protocol.Volume, error) {
	name := viceName(volume)
	found, err := vice.Volume(ctx, name)
	switch {
	case errors.Is(err, protocol.ErrNoVolume) && volume.Status.VolumeName == "":
		return vice.CreateVolume(ctx, name, settings)
	case err == nil && !sameSettings(found.Settings, settings):
		return vice.UpdateVolume(ctx, name, settings)
	}
	return found, err
}

// remove deletes the volume at Vice. If it cannot yet, the condition says why.
func (r *volumeReconciler) remove(ctx context.Context, volume *v1alpha1.CodaVolume) (why metav1.Condition, removed bool, err error) {
	group, err := r.groupOf(ctx, volume)
	switch {
	case err != nil:
		return why, false, err
	case group == nil || !controllerutil.ContainsFinalizer(volume, finalizer):
		return why, true, nil
	case readyReason(group) == v1alpha1.ReasonDataLost:
		return why, true, nil // No Vice will ever answer.
	case readyReason(group) != v1alpha1.ReasonServing:
		return groupNotReady(group), false, nil
	}
	err = r.vice.call(ctx, group.Status.Servers, func(ctx context.Context, vice *rpc.Client) error {
		return vice.DeleteVolume(ctx, viceName(volume))
	})
	if err != nil && !errors.Is(err, protocol.ErrNoVolume) {
		return viceError(group, err), false, nil
	}
	return why, true, nil
}

// groupOf returns the volume's group, or nil if there is none.
func (r *volumeReconciler) groupOf(ctx context.Context, volume *v1alpha1.CodaVolume) (*v1alpha1.VolumeStorageGroup, error) {
	group := new(v1alpha1.VolumeStorageGroup)
	err := r.api.Get(ctx, client.ObjectKey{Name: volume.Spec.VolumeStorageGroup}, group)
	if apierrors.IsNotFound(err) {
		group, err = nil, nil
	}
	return group, err
}

func groupNotReady(group *v1alpha1.VolumeStorageGroup) metav1.Condition {
	return notReady(v1alpha1.ReasonGroupNotReady, "waiting for the servers of VolumeStorageGroup %q", group.Name)
}

func volumeLost(group *v1alpha1.VolumeStorageGroup, name string) metav1.Condition {
	return notReady(v1alpha1.ReasonVolumeLost, "VolumeStorageGroup %q no longer has volume %q; "+
		"restore its disks, or delete this CodaVolume and make it again to start empty", group.Name, name)
}

func viceError(group *v1alpha1.VolumeStorageGroup, err error) metav1.Condition {
	return notReady(v1alpha1.ReasonViceError, "VolumeStorageGroup %q: %v", group.Name, err)
}

// report writes status, if it is news. Events follow a write that succeeded, so
// a stale cache cannot repeat one.
func (r *volumeReconciler) report(ctx context.Context, volume *v1alpha1.CodaVolume, status *v1alpha1.CodaVolumeStatus) error {
	before := volume.Status
	if equality.Semantic.DeepEqual(before, *status) {
		return nil
	}
	volume.Status = *status
	if err := r.api.Status().Update(ctx, volume); err != nil {
		return client.IgnoreNotFound(err)
	}
	r.api.announce(volume, before.Conditions, status.Conditions)
	if added := status.Conflicts - before.Conflicts; added > 0 {
		r.api.events.Eventf(volume, nil, corev1.EventTypeWarning, "NewConflicts", "Poll",
			"nodes made conflicting changes: %d new, %d open", added, status.Conflicts)
	}
	return nil
}
