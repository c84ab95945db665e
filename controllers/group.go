package controllers

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
)

// groupReconciler runs the servers of each VolumeStorageGroup.
type groupReconciler struct {
	api     apiClient
	servers workload.Builder
}

func (r *groupReconciler) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).
		For(&v1alpha1.VolumeStorageGroup{}).
		Owns(&appsv1.StatefulSet{}).
		Owns(&corev1.Service{}).
		Watches(&v1alpha1.CodaVolume{}, handler.EnqueueRequestsFromMapFunc(r.deletedGroupOf)).
		Complete(r)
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

// Reconcile implements reconcile.Reconciler.
func (r *groupReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var group v1alpha1.VolumeStorageGroup
	if err := r.api.Get(ctx, req.NamespacedName, &group); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	return retryIfStale(reconcile.Result{}, r.reconcile(ctx, &group))
}

func (r *groupReconciler) reconcile(ctx context.Context, group *v1alpha1.VolumeStorageGroup) error {
	status := group.Status.DeepCopy()
	status.ObservedGeneration = group.Generation

	if group.DeletionTimestamp.IsZero() {
		if err := r.api.hold(ctx, group); err != nil {
			return err
		}
	} else {
		volumes, err := r.api.volumesOf(ctx, group.Name)
		if err != nil {
			return err
		}
		if len(volumes) == 0 {
			return client.IgnoreNotFound(r.api.release(ctx, group))
		}
		setCondition(&status.Conditions, group.Generation, deletionBlockedBy(volumes))
	}

	err := r.runServers(ctx, group, status)
	setCondition(&status.Conditions, group.Generation, r.readiness(group, status, err))
	return errors.Join(err, r.report(ctx, group, status))
}

// runServers applies the group's objects, which undoes any change to the fields
// that they set, and notes in status what the API server says of them.
func (r *groupReconciler) runServers(ctx context.Context, group *v1alpha1.VolumeStorageGroup, status *v1alpha1.VolumeStorageGroupStatus) error {
	service := r.servers.ClientService(group)
	if err := r.api.Apply(ctx, service, client.ForceOwnership); err != nil {
		return fmt.Errorf("apply the client Service: %w", err)
	}
	status.Servers = []string{net.JoinHostPort(*service.Spec.ClusterIP, strconv.Itoa(workload.Port))}

	if err := r.api.Apply(ctx, r.servers.MemberService(group), client.ForceOwnership); err != nil {
		return fmt.Errorf("apply the member Service: %w", err)
	}

	set := r.servers.StatefulSet(group)
	if err := r.api.Apply(ctx, set, client.ForceOwnership); err != nil {
		return fmt.Errorf("apply the StatefulSet: %w", err)
	}
	status.ReadyReplicas = 0
	if set.Status != nil {
		status.ReadyReplicas = ptr.Deref(set.Status.ReadyReplicas, 0)
	}
	return nil
}

func (r *groupReconciler) readiness(group *v1alpha1.VolumeStorageGroup, status *v1alpha1.VolumeStorageGroupStatus, applyErr error) metav1.Condition {
	count := fmt.Sprintf("%d of %d servers ready", status.ReadyReplicas, group.Spec.Replicas)
	switch {
	case applyErr != nil:
		return notReady(v1alpha1.ReasonApplyFailed, "%v", applyErr)
	case !hasQuorum(group.Spec, *status):
		return notReady(v1alpha1.ReasonMembersNotReady, "%s; see the pods and claims of StatefulSet %s/%s",
			count, r.servers.Namespace, workload.Name(group))
	}
	return ready(v1alpha1.ReasonServing, "%s", count)
}

func hasQuorum(spec v1alpha1.VolumeStorageGroupSpec, status v1alpha1.VolumeStorageGroupStatus) bool {
	return status.ReadyReplicas > spec.Replicas/2
}

func deletionBlockedBy(volumes []v1alpha1.CodaVolume) metav1.Condition {
	const shown = 5
	names := make([]string, len(volumes))
	for i := range volumes {
		names[i] = client.ObjectKeyFromObject(&volumes[i]).String()
	}
	slices.Sort(names)
	if len(names) > shown {
		names = append(names[:shown], fmt.Sprintf("and %d more", len(names)-shown))
	}
	return newCondition(v1alpha1.ConditionDeletionBlocked, metav1.ConditionTrue, v1alpha1.ReasonVolumesRemain,
		"deletion waits for these CodaVolumes to be deleted: "+strings.Join(names, ", "))
}

// report writes status, if it is news.
func (r *groupReconciler) report(ctx context.Context, group *v1alpha1.VolumeStorageGroup, status *v1alpha1.VolumeStorageGroupStatus) error {
	before := group.Status
	if equality.Semantic.DeepEqual(before, *status) {
		return nil
	}
	group.Status = *status
	if err := r.api.Status().Update(ctx, group); err != nil {
		return client.IgnoreNotFound(err)
	}
	r.api.announce(group, before.Conditions, status.Conditions)
	return nil
}
