package controllers

import (
	"context"
	"errors"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
)

// groupWorkers keeps a group with a silent member from holding up the others.
const groupWorkers = 4

// groupReconciler runs the servers of each VolumeStorageGroup. Each pass applies
// the group's objects, takes a census of its members, and takes the next step.
type groupReconciler struct {
	api apiClient
	// live reads past the cache, for decisions that a stale answer would make unsafe.
	live      client.Reader
	applier   *applier
	vice      viceDialer
	servers   workload.Builder
	lifetimes lifetimes
	poll      time.Duration
}

// lifetimes are those of what the operator signs.
type lifetimes struct{ ca, certificate time.Duration }

func (r *groupReconciler) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).
		For(&v1alpha1.VolumeStorageGroup{}, builder.WithPredicates(predicate.GenerationChangedPredicate{})).
		Owns(&appsv1.StatefulSet{}).
		Owns(&policyv1.PodDisruptionBudget{}).
		Watches(&corev1.Service{}, handler.EnqueueRequestsFromMapFunc(labeledGroup)).
		Watches(&corev1.Secret{}, handler.EnqueueRequestsFromMapFunc(r.groupsUsing)).
		Watches(&v1alpha1.CodaVolume{}, handler.EnqueueRequestsFromMapFunc(r.deletedGroupOf)).
		WithOptions(controller.Options{MaxConcurrentReconciles: groupWorkers}).
		Complete(r)
}

// labeledGroup goes by label, because the members' Services have no owner.
func labeledGroup(_ context.Context, service client.Object) []reconcile.Request {
	if name := service.GetLabels()[workload.GroupLabel]; name != "" {
		return []reconcile.Request{{NamespacedName: client.ObjectKey{Name: name}}}
	}
	return nil
}

// groupsUsing wakes the groups that a Secret belongs to, or that name it.
func (r *groupReconciler) groupsUsing(ctx context.Context, secret client.Object) (requests []reconcile.Request) {
	var groups v1alpha1.VolumeStorageGroupList
	_ = r.api.List(ctx, &groups) // Their next poll would do.
	for _, group := range groups.Items {
		spec, name := group.Spec, secret.GetName()
		if secret.GetLabels()[workload.GroupLabel] == group.Name || spec.CASecretName == name || spec.External != nil && spec.External.SecretName == name {
			requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKey{Name: group.Name}})
		}
	}
	return requests
}

// deletedGroupOf wakes a group that is waiting for its volumes to go.
func (r *groupReconciler) deletedGroupOf(ctx context.Context, volume client.Object) []reconcile.Request {
	key := client.ObjectKey{Name: groupOf(volume)}
	var group v1alpha1.VolumeStorageGroup
	if err := r.api.Get(ctx, key, &group); err != nil || group.DeletionTimestamp.IsZero() {
		return nil
	}
	return []reconcile.Request{{NamespacedName: key}}
}

// Reconcile implements reconcile.Reconciler. Trouble with the servers or their
// objects is not an error here: it goes into the status, and the next poll tries again.
func (r *groupReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var group v1alpha1.VolumeStorageGroup
	if err := r.api.Get(ctx, req.NamespacedName, &group); err != nil {
		if apierrors.IsNotFound(err) {
			r.applier.forget(req.Name)
		}
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	return retryIfStale(r.reconcile(ctx, &group))
}

func (r *groupReconciler) reconcile(ctx context.Context, group *v1alpha1.VolumeStorageGroup) (next reconcile.Result, err error) {
	status := group.Status.DeepCopy()
	status.ObservedGeneration = group.Generation

	if group.DeletionTimestamp.IsZero() {
		if err := r.api.hold(ctx, group); err != nil {
			return next, err
		}
	} else {
		volumes, err := r.api.volumesOf(ctx, group.Name)
		if err != nil {
			return next, err
		}
		if len(volumes) == 0 {
			return next, client.IgnoreNotFound(r.api.release(ctx, group))
		}
		setCondition(&status.Conditions, group.Generation, deletionBlockedBy(volumes))
	}

	if group.Spec.External != nil {
		next.RequeueAfter = hubPoll(r.poll, r.followHub(ctx, group, status))
	} else if next.RequeueAfter, err = r.runServers(ctx, group, status); err != nil {
		return next, err
	}
	return next, r.report(ctx, group, status)
}

// runServers makes a pass over a group of this cluster, and returns when the next is due.
func (r *groupReconciler) runServers(ctx context.Context, group *v1alpha1.VolumeStorageGroup, status *v1alpha1.VolumeStorageGroupStatus) (time.Duration, error) {
	security, err := r.secure(ctx, group, status)
	if err != nil {
		return 0, err
	}
	c, err := r.findMembers(ctx, group)
	if err != nil {
		return 0, err
	}
	applyErr := r.applyObjects(ctx, c)
	r.survey(ctx, c)
	if err := r.revoke(ctx, c, status); err != nil {
		security = notSecured(v1alpha1.ReasonRevocationPending, "Vice has not been told of the change to revokedNodes: %v", err)
	}
	setCondition(&status.Conditions, group.Generation, security)

	var progress metav1.Condition
	if applyErr != nil {
		progress = notProgressing(v1alpha1.ReasonApplyFailed, applyErr.Error())
	} else {
		progress = r.step(ctx, c)
	}
	c.describe(status, progress)

	if progress.Status == metav1.ConditionTrue || !c.serves() {
		return min(r.poll, viceRetry), nil
	}
	return r.poll, nil
}

// step moves the group towards its spec, and returns its Progressing condition.
func (r *groupReconciler) step(ctx context.Context, c *census) metav1.Condition {
	var err error
	switch {
	case c.mayFound():
		err = r.found(ctx, c)
	case c.mayChangeMembers():
		err = r.changeMembers(ctx, c)
	}
	return c.progress(errors.Join(err, r.restartOne(ctx, c)))
}

// report writes status, if it is news.
func (r *groupReconciler) report(ctx context.Context, group *v1alpha1.VolumeStorageGroup, status *v1alpha1.VolumeStorageGroupStatus) error {
	before := group.Status
	if equality.Semantic.DeepEqual(before, *status) {
		return nil
	}
	group.Status = *status
	return client.IgnoreNotFound(r.api.report(ctx, group, before.Conditions, status.Conditions))
}
