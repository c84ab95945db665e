package controllers

import (
	"context"
	"errors"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// nodeReconciler keeps the operator's part of each CodaNode: whether its report is
// to be believed, and who its peers are. A pass that has nothing to write reads
// only the cache, so it polls for changes to other nodes, volumes and groups.
type nodeReconciler struct {
	api apiClient
	// live reads past the cache, which may not show a new Node yet.
	live      client.Reader
	namespace string
	siteLabel string
	poll      time.Duration
}

func (r *nodeReconciler) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).
		For(&v1alpha1.CodaNode{}).
		Watches(&corev1.Node{}, &handler.EnqueueRequestForObject{}).
		Watches(&storagev1.CSINode{}, &handler.EnqueueRequestForObject{}).
		Watches(&corev1.Pod{}, handler.EnqueueRequestsFromMapFunc(requestNodeOfPlugin)).
		Complete(r)
}

// Reconcile implements reconcile.Reconciler.
func (r *nodeReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var node v1alpha1.CodaNode
	if err := r.api.Get(ctx, req.NamespacedName, &node); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	result, err := retryIfStale(reconcile.Result{RequeueAfter: 3 * r.poll}, r.reconcile(ctx, &node))
	return result, client.IgnoreNotFound(err)
}

func (r *nodeReconciler) reconcile(ctx context.Context, node *v1alpha1.CodaNode) error {
	var (
		machine corev1.Node
		groups  v1alpha1.VolumeStorageGroupList
	)
	before := node.DeepCopy()
	err := r.api.Get(ctx, client.ObjectKeyFromObject(node), &machine)
	if apierrors.IsNotFound(err) && reasonOf(node.Status.Conditions, v1alpha1.ConditionReady) != v1alpha1.ReasonNodeGone {
		err = r.live.Get(ctx, client.ObjectKeyFromObject(node), &machine)
	}
	gone := apierrors.IsNotFound(err)
	if err := errors.Join(client.IgnoreNotFound(err), r.api.List(ctx, &groups, client.UnsafeDisableDeepCopy)); err != nil {
		return err
	}
	switch {
	case gone && !mayHoldChanges(node):
		return r.api.Delete(ctx, node, client.Preconditions{ResourceVersion: &node.ResourceVersion})
	case gone:
		setCondition(&node.Status.Conditions, node.Generation, unknown(v1alpha1.ReasonNodeGone,
			"the Node has been deleted, and may have changes that Vice lacks; bring it back, or delete this CodaNode to give them up"))
	case node.LastContact().IsZero():
		return nil
	default:
		if err := errors.Join(r.noteOutOfService(ctx, &machine), r.guardAgainstScaleDown(ctx, &machine, mayHoldChanges(node))); err != nil {
			return err
		}
		readiness := nodeReadiness(node, &machine, groups.Items, time.Now())
		if readiness.Status == metav1.ConditionTrue && r.lacksDriver(ctx, node) {
			readiness = notReady(v1alpha1.ReasonNotRegistered, "kubelet has not registered the CSI driver, so no pod can mount a volume here; "+
				"the log of the node's kubecoda-keeper pod says why, and node.kubeletDir must be kubelet's --root-dir")
		}
		trouble, err := r.pluginTrouble(ctx, node.Name)
		if err != nil {
			return err
		}
		if trouble != "" && !wasLostAfter(&machine, time.Time{}) {
			readiness = notReady(v1alpha1.ReasonPluginDown, "no plugin serves the node, so programs wait: %s", trouble)
		}
		setCondition(&node.Status.Conditions, node.Generation, readiness)
		if node.Status.Peers, err = r.peersOf(ctx, node, &machine, groups.Items); err != nil {
			return err
		}
	}
	if equality.Semantic.DeepEqual(before.Status, node.Status) {
		return nil
	}
	if err := r.api.Status().Patch(ctx, node, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{})); err != nil {
		return err
	}
	r.api.announce(node, before.Status.Conditions, node.Status.Conditions)
	return nil
}

// lacksDriver reports whether the node's kubelet has listed its CSI drivers, and ours is not among them.
func (r *nodeReconciler) lacksDriver(ctx context.Context, node *v1alpha1.CodaNode) bool {
	var listed storagev1.CSINode
	isOurs := func(driver storagev1.CSINodeDriver) bool { return driver.Name == v1alpha1.DriverName }
	return r.api.Get(ctx, client.ObjectKeyFromObject(node), &listed) == nil && !slices.ContainsFunc(listed.Spec.Drivers, isOurs)
}

func mayHoldChanges(node *v1alpha1.CodaNode) bool {
	return node.Status.PendingRecords > 0 ||
		slices.ContainsFunc(node.Status.Volumes, func(v v1alpha1.VolumeReport) bool { return v.PendingRecords > 0 || v.Writable })
}

// nodeReadiness returns the Ready condition of a node that has reported.
func nodeReadiness(node *v1alpha1.CodaNode, machine *corev1.Node, groups []v1alpha1.VolumeStorageGroup, now time.Time) metav1.Condition {
	// Only a new report ends a silence, and that changes the message.
	silent := unknown(v1alpha1.ReasonSilent, "the last report is from "+node.LastContact().UTC().Format(time.RFC3339))
	old := meta.FindStatusCondition(node.Status.Conditions, v1alpha1.ConditionReady)
	if !now.Before(node.SilentAt()) || wasLostAfter(machine, node.LastContact()) || old != nil && old.Message == silent.Message {
		return silent
	}
	for i := range groups {
		if isRevoked(&groups[i], node.Name) {
			return notReady(v1alpha1.ReasonRevoked, "VolumeStorageGroup %q revokes the node", groups[i].Name)
		}
	}
	worst := ready(v1alpha1.ReasonConnected, "the node reaches Vice")
	for _, volume := range node.Status.Volumes {
		switch volume.Link {
		case v1alpha1.LinkDisconnected:
			return notReady(v1alpha1.ReasonDisconnected, "the node does not reach Vice for %q; its report says why", volume.Name)
		case v1alpha1.LinkWeak:
			worst = ready(v1alpha1.ReasonWeak, "the node reaches Vice over a slow link")
		}
	}
	if len(node.Status.Volumes) == 0 {
		return ready(v1alpha1.ReasonIdle, "the node has no volume")
	}
	return worst
}

// wasLostAfter reports whether Kubernetes has stopped hearing from a Node since
// contact. It notices within a minute, long before a report is overdue.
func wasLostAfter(machine *corev1.Node, contact time.Time) bool {
	return slices.ContainsFunc(machine.Status.Conditions, func(c corev1.NodeCondition) bool {
		return c.Type == corev1.NodeReady && c.Status == corev1.ConditionUnknown && !contact.After(c.LastTransitionTime.Time)
	})
}

func unknown(reason, message string) metav1.Condition {
	return newCondition(v1alpha1.ConditionReady, metav1.ConditionUnknown, reason, message)
}
