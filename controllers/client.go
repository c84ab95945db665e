package controllers

import (
	"context"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// finalizer holds a group until its volumes are gone, and a CodaVolume until it
// is gone from Vice.
const finalizer = "kubecoda.io/volume-data"

// apiClient is what the reconcilers ask of the API server. Reads come from a cache.
type apiClient struct {
	client.Client

	events events.EventRecorder
}

// groupOf returns the group that a CodaVolume names.
func groupOf(obj client.Object) string {
	if volume, ok := obj.(*v1alpha1.CodaVolume); ok {
		return volume.Spec.VolumeStorageGroup
	}
	return ""
}

func (c apiClient) volumesOf(ctx context.Context, group string) ([]v1alpha1.CodaVolume, error) {
	var volumes v1alpha1.CodaVolumeList
	err := c.List(ctx, &volumes, client.MatchingFields{groupIndex: group})
	return volumes.Items, err
}

// save creates obj or, if it was read from the API server, updates it.
func (c apiClient) save(ctx context.Context, obj client.Object) error {
	if obj.GetResourceVersion() == "" {
		return c.Create(ctx, obj)
	}
	return c.Update(ctx, obj)
}

// hold adds the finalizer to obj, unless it is there.
func (c apiClient) hold(ctx context.Context, obj client.Object) error {
	return c.editFinalizers(ctx, obj, controllerutil.AddFinalizer)
}

// release removes the finalizer from obj, if it is there.
func (c apiClient) release(ctx context.Context, obj client.Object) error {
	return c.editFinalizers(ctx, obj, controllerutil.RemoveFinalizer)
}

// editFinalizers patches, because an update would respell the quantities in the spec.
func (c apiClient) editFinalizers(ctx context.Context, obj client.Object, edit func(client.Object, string) bool) error {
	before, _ := obj.DeepCopyObject().(client.Object)
	if !edit(obj, finalizer) {
		return nil
	}
	return c.Patch(ctx, obj, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}

// report writes obj's status, whose conditions were before and are after. Events follow
// a write that succeeded, so a stale cache cannot repeat one.
func (c apiClient) report(ctx context.Context, obj client.Object, before, after []metav1.Condition) error {
	err := c.Status().Update(ctx, obj)
	if err == nil {
		c.announce(obj, before, after)
	}
	return err
}

// announce records an Event for each condition that is new or has a new reason.
func (c apiClient) announce(obj client.Object, before, after []metav1.Condition) {
	for _, condition := range after {
		if old := meta.FindStatusCondition(before, condition.Type); old != nil && old.Reason == condition.Reason {
			continue
		}
		c.events.Eventf(obj, nil, severity(condition), condition.Reason, "Reconcile", "%s", condition.Message)
	}
}

// retryIfStale turns a write that was based on an outdated cache, which is no
// fault, into a quiet retry.
func retryIfStale(result reconcile.Result, err error) (reconcile.Result, error) {
	switch {
	case apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err):
		return reconcile.Result{RequeueAfter: 100 * time.Millisecond}, nil
	case err != nil:
		return reconcile.Result{}, err
	}
	return result, nil
}
