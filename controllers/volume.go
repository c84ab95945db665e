package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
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
	"github.com/kubecoda/kubecoda/internal/vicename"
)

// volumeWorkers keeps a slow call from holding up every volume.
const volumeWorkers = 8

// volumeReconciler keeps a volume at Vice for each CodaVolume, and polls it.
type volumeReconciler struct {
	api  apiClient
	vice viceDialer
	// namespace is the operator's.
	namespace string
	poll      time.Duration
	usage     *usageThrottle
}

func (r *volumeReconciler) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).
		For(&v1alpha1.CodaVolume{}, builder.WithPredicates(predicate.Or[client.Object](predicate.GenerationChangedPredicate{}, predicate.AnnotationChangedPredicate{}))).
		Watches(&v1alpha1.VolumeStorageGroup{}, handler.EnqueueRequestsFromMapFunc(r.volumesOf)).
		Watches(&corev1.Node{}, handler.EnqueueRequestsFromMapFunc(r.volumesSelectingNodes), builder.WithPredicates(predicate.LabelChangedPredicate{})).
		Watches(&corev1.PersistentVolume{}, handler.EnqueueRequestsFromMapFunc(requestVolumeBehind)).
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

func (r *volumeReconciler) volumesSelectingNodes(ctx context.Context, _ client.Object) (requests []reconcile.Request) {
	var volumes v1alpha1.CodaVolumeList
	_ = r.api.List(ctx, &volumes, client.UnsafeDisableDeepCopy) // Their next poll would do.
	for i := range volumes.Items {
		if volume := &volumes.Items[i]; selectsNodes(volume) {
			requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(volume)})
		}
	}
	return requests
}

// Reconcile implements reconcile.Reconciler. Trouble with Vice is not an error
// here: it goes into the Ready condition, and the next poll tries again.
func (r *volumeReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var volume v1alpha1.CodaVolume
	if err := r.api.Get(ctx, req.NamespacedName, &volume); err != nil {
		r.usage.forget(req.NamespacedName)
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	group, err := r.groupOf(ctx, &volume)
	if err != nil {
		return reconcile.Result{}, err
	}
	status := volume.Status.DeepCopy()
	if status.Claims, err = r.api.claimsOf(ctx, req.NamespacedName); err != nil {
		return reconcile.Result{}, err
	}

	var condition metav1.Condition
	if volume.DeletionTimestamp.IsZero() {
		condition, err = r.provide(ctx, &volume, group, status)
	} else {
		var removed bool
		if condition, removed, err = r.remove(ctx, &volume, group, status); removed {
			return retryIfStale(reconcile.Result{}, client.IgnoreNotFound(r.api.release(ctx, &volume)))
		}
	}
	if err != nil {
		return retryIfStale(reconcile.Result{}, err)
	}

	next := reconcile.Result{RequeueAfter: r.poll}
	switch {
	case volume.Spec.ExternalName != "":
		next.RequeueAfter = hubPoll(r.poll, condition.Status == metav1.ConditionTrue && volume.DeletionTimestamp.IsZero())
	case condition.Reason == v1alpha1.ReasonViceError || condition.Reason == v1alpha1.ReasonSourceNotReady:
		next.RequeueAfter = min(r.poll, viceRetry)
	}
	status.ObservedGeneration = volume.Generation
	setCondition(&status.Conditions, volume.Generation, condition)
	return retryIfStale(next, r.report(ctx, &volume, status))
}

// provide makes the volume exist with its settings, notes in status what Vice
// says of it, and returns its Ready condition. The group is nil if there is none.
func (r *volumeReconciler) provide(ctx context.Context, volume *v1alpha1.CodaVolume, group *v1alpha1.VolumeStorageGroup, status *v1alpha1.CodaVolumeStatus) (metav1.Condition, error) {
	_, invalid := viceSettings(volume, nil)
	switch {
	case invalid != nil:
		return notReady(v1alpha1.ReasonInvalidSettings, "%v", invalid), nil
	case group == nil:
		return notReady(v1alpha1.ReasonGroupNotFound, "there is no VolumeStorageGroup %q", volume.Spec.VolumeStorageGroup), nil
	case !group.DeletionTimestamp.IsZero() && !controllerutil.ContainsFinalizer(volume, finalizer):
		return notReady(v1alpha1.ReasonGroupDeleted, "VolumeStorageGroup %q is being deleted and takes no new volumes", group.Name), nil
	case group.Spec.External != nil:
		return r.attach(ctx, volume, group, status)
	case volume.Spec.ExternalName != "":
		return notReady(v1alpha1.ReasonInvalidSettings, "externalName is for an external group, and VolumeStorageGroup %q is not one", group.Name), nil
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
	err := r.vice.call(ctx, group, group.Status.Servers, func(ctx context.Context, vice *rpc.Client) (err error) {
		if found, err = r.ensure(ctx, vice, volume); err != nil {
			return err
		}
		if err := r.showKeptVolumes(ctx, vice, volume, found.Kept); err != nil {
			r.api.events.Eventf(volume, nil, corev1.EventTypeWarning, "KeptVolumeHidden", "Poll", "cannot make a CodaVolume for changes that were kept aside: %v", err)
		}
		return nil
	})
	var unfit sourceError
	switch {
	case errors.As(err, &unfit):
		return unfit.Condition, nil
	case apierrors.IsConflict(err):
		return metav1.Condition{}, err
	case errors.Is(err, protocol.ErrNoVolume) && status.VolumeName != "":
		return volumeLost(group, status.VolumeName), nil
	case err != nil:
		return viceError(group, err), nil
	}
	if status.VolumeName == "" {
		status.SourceBytes = found.Bytes // No node knows of it yet.
	}
	status.VolumeName, status.Conflicts = found.Name, found.Conflicts
	status.Usage = r.usage.next(client.ObjectKeyFromObject(volume), status.Usage, found, time.Now())
	if capacity := volume.Spec.Capacity; capacity != nil && capacity.Value() != found.Settings.Capacity {
		return notReady(v1alpha1.ReasonCapacityBelowUse, "the volume holds more than %s, so it keeps its old capacity and goes on serving; "+
			"raise spec.capacity, or remove files", capacity), nil
	}
	return available(group), nil
}

// ensure creates the volume or brings its settings up to date. One that once
// existed is never created again: pods would take it for their own, emptied.
func (r *volumeReconciler) ensure(ctx context.Context, vice *rpc.Client, volume *v1alpha1.CodaVolume) (protocol.Volume, error) {
	name := viceName(volume)
	found, err := vice.Volume(ctx, name)
	isNew := errors.Is(err, protocol.ErrNoVolume) && volume.Status.VolumeName == ""
	if isNew {
		found, err = r.adopt(ctx, vice, volume)
		isNew = errors.Is(err, protocol.ErrNoVolume)
	}
	if isNew && volume.Spec.Source != "" {
		found, err = r.clone(ctx, vice, volume)
		isNew = false
	}
	if err != nil && !isNew {
		return found, err
	}
	settings, err := r.settingsOf(ctx, volume)
	if isBelowUse(settings.Capacity, found) {
		settings.Capacity = found.Settings.Capacity // The other settings, such as who has access, must not wait for it.
	}
	switch {
	case err != nil:
		return found, err
	case isNew:
		return vice.CreateVolume(ctx, name, settings)
	case !equality.Semantic.DeepEqual(found.Settings.WithDefaults(), settings.WithDefaults()):
		return vice.UpdateVolume(ctx, found.Name, settings)
	}
	return found, nil
}

// isBelowUse reports whether capacity, if it is one, would shrink a writable volume to less than it holds.
func isBelowUse(capacity int64, volume protocol.Volume) bool {
	isLower := volume.Settings.Capacity == 0 || capacity < volume.Settings.Capacity
	return capacity > 0 && isLower && capacity < volume.Bytes && !volume.ReadOnly
}

// adopt returns the volume that an earlier CodaVolume of the same name has left at Vice.
// A deletion leaves none, so this is that CodaVolume, restored with a new UID.
func (r *volumeReconciler) adopt(ctx context.Context, vice *rpc.Client, volume *v1alpha1.CodaVolume) (protocol.Volume, error) {
	left, err := vice.Volumes(ctx)
	left = slices.DeleteFunc(left, func(v protocol.Volume) bool { return !vicename.Belongs(v.Name, volume.Namespace, volume.Name) })
	switch {
	case err != nil:
		return protocol.Volume{}, err
	case len(left) == 0:
		return protocol.Volume{}, protocol.ErrNoVolume
	case len(left) > 1:
		return protocol.Volume{}, fmt.Errorf("earlier CodaVolumes of this name have left both %s and %s; delete one with `coda volume delete`", left[0].Name, left[1].Name)
	// A copy got its source's limits when it was made, which its manifest does not say.
	case volume.Spec.Source != "" && len(volume.Spec.Access.Nodes) == 0 && !equality.Semantic.DeepEqual(left[0].Settings.Access, protocol.Access{}):
		return protocol.Volume{}, fmt.Errorf("%s, which an earlier CodaVolume of this name has left, admits only some nodes; name them in spec.access.nodes", left[0].Name)
	}
	r.api.events.Eventf(volume, nil, corev1.EventTypeNormal, "Adopted", "Adopt", "took up %s, which an earlier CodaVolume of this name had left", left[0].Name)
	return left[0], nil
}

func (r *volumeReconciler) settingsOf(ctx context.Context, volume *v1alpha1.CodaVolume) (protocol.Settings, error) {
	var nodes corev1.NodeList
	if selectsNodes(volume) {
		if err := r.api.List(ctx, &nodes, client.UnsafeDisableDeepCopy); err != nil {
			return protocol.Settings{}, err
		}
	}
	return viceSettings(volume, nodes.Items)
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

func available(group *v1alpha1.VolumeStorageGroup) metav1.Condition {
	return ready(v1alpha1.ReasonAvailable, "the volume is on VolumeStorageGroup %q", group.Name)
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

// report writes status, if it is news.
func (r *volumeReconciler) report(ctx context.Context, volume *v1alpha1.CodaVolume, status *v1alpha1.CodaVolumeStatus) error {
	before := volume.Status
	if equality.Semantic.DeepEqual(before, *status) {
		return nil
	}
	volume.Status = *status
	if err := r.api.report(ctx, volume, before.Conditions, status.Conditions); err != nil {
		return client.IgnoreNotFound(err)
	}
	if added := status.Conflicts - before.Conflicts; added > 0 {
		r.api.events.Eventf(volume, nil, corev1.EventTypeWarning, "NewConflicts", "Poll",
			"nodes made conflicting changes: %d new, %d open", added, status.Conflicts)
	}
	return nil
}
