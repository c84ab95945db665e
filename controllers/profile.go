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
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/coverage"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

// profileReconciler sums up the nodes' reports in each HoardProfile's status. A
// pass reads only the cache, so it polls for all but those reports.
type profileReconciler struct {
	api  apiClient
	poll time.Duration
	// written holds when each profile's status last was. Only the one worker uses it.
	written map[client.ObjectKey]time.Time
}

func (r *profileReconciler) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).
		For(&v1alpha1.HoardProfile{}, builder.WithPredicates(predicate.GenerationChangedPredicate{})).
		Watches(&v1alpha1.CodaNode{}, handler.Funcs{UpdateFunc: r.wakeReported}).
		Complete(r)
}

// wakeReported waits a moment, so that one pass takes in the reports of many nodes.
func (r *profileReconciler) wakeReported(_ context.Context, e event.UpdateEvent, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) {
	if node, ok := e.ObjectNew.(*v1alpha1.CodaNode); ok {
		for _, report := range node.Status.Profiles {
			queue.AddAfter(reconcile.Request{NamespacedName: v1alpha1.VolumeKey("", report.Name)}, r.poll/10)
		}
	}
}

// Reconcile implements reconcile.Reconciler.
func (r *profileReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var profile v1alpha1.HoardProfile
	if err := r.api.Get(ctx, req.NamespacedName, &profile); err != nil {
		delete(r.written, req.NamespacedName)
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	before := profile.Status
	profile.Status = v1alpha1.HoardProfileStatus{ObservedGeneration: profile.Generation, NodeLabel: profile.NodeLabel(), Conditions: before.DeepCopy().Conditions}
	condition, err := r.assess(ctx, &profile)
	if err != nil {
		return reconcile.Result{}, err
	}
	setCondition(&profile.Status.Conditions, profile.Generation, condition)

	next := reconcile.Result{RequeueAfter: r.poll}
	if equality.Semantic.DeepEqual(before, profile.Status) || time.Since(r.written[req.NamespacedName]) < r.patience(before, profile.Status) {
		return next, nil
	}
	if err := r.api.report(ctx, &profile, before.Conditions, profile.Status.Conditions); err != nil {
		return retryIfStale(reconcile.Result{}, client.IgnoreNotFound(err))
	}
	r.written[req.NamespacedName] = time.Now()
	return next, nil
}

// patience is how long after the last write a change may wait. Every node is sent
// every write, some over metered links, so only a new verdict goes out at once.
func (r *profileReconciler) patience(before, after v1alpha1.HoardProfileStatus) time.Duration {
	switch {
	case before.ObservedGeneration != after.ObservedGeneration || before.Volume != after.Volume ||
		reasonOf(before.Conditions, v1alpha1.ConditionHoarded) != reasonOf(after.Conditions, v1alpha1.ConditionHoarded):
		return 0
	case before.SelectedNodes != after.SelectedNodes || before.HoardedNodes != after.HoardedNodes || before.Coverage != after.Coverage ||
		slices.ContainsFunc(before.Nodes, coverage.HasWarning) != slices.ContainsFunc(after.Nodes, coverage.HasWarning):
		return 3 * r.poll
	}
	return 30 * r.poll
}

// assess fills in the profile's status, and returns its Hoarded condition.
func (r *profileReconciler) assess(ctx context.Context, profile *v1alpha1.HoardProfile) (metav1.Condition, error) {
	key := profile.VolumeKey()
	if claim := profile.Spec.ClaimName; claim != "" {
		var err error
		if key, err = r.api.volumeOfClaim(ctx, client.ObjectKey{Namespace: profile.Namespace, Name: claim}); err != nil {
			return notHoarded(v1alpha1.ReasonVolumeNotReady, "claim %q: %v", claim, err), nil
		}
	}
	profile.Status.Volume = key.String()
	if err := checkEntries(profile.Spec.Entries); err != nil {
		return notHoarded(v1alpha1.ReasonInvalidEntries, "%v", err), nil
	}

	var volume v1alpha1.CodaVolume
	switch err := r.api.Get(ctx, key, &volume); {
	case apierrors.IsNotFound(err):
		return notHoarded(v1alpha1.ReasonVolumeNotReady, "there is no CodaVolume %s", key), nil
	case err != nil:
		return metav1.Condition{}, err
	case volume.NamespaceAccess(profile.Namespace) == v1alpha1.NoAccess:
		return notHoarded(v1alpha1.ReasonAccessDenied, "CodaVolume %s does not admit namespace %q in its spec.access", key, profile.Namespace), nil
	case !volume.DeletionTimestamp.IsZero():
		return notHoarded(v1alpha1.ReasonVolumeNotReady, "CodaVolume %s is being deleted", key), nil
	case volume.Status.VolumeName == "":
		return notHoarded(v1alpha1.ReasonVolumeNotReady, "CodaVolume %s is not at Vice yet", key), nil
	}

	nodes, err := r.selected(ctx, profile, &volume)
	if err != nil || len(nodes) == 0 {
		return notHoarded(v1alpha1.ReasonNoNodes, "no node both matches the nodeSelector and may read CodaVolume %s", key), err
	}
	return coverage.Sum(nodes, &profile.Status), nil
}

// selected goes by the Nodes, so that one that has never reported is not overlooked.
func (r *profileReconciler) selected(ctx context.Context, profile *v1alpha1.HoardProfile, volume *v1alpha1.CodaVolume) (selected []v1alpha1.NodeCoverage, err error) {
	var (
		nodes   corev1.NodeList
		reports v1alpha1.CodaNodeList
		group   v1alpha1.VolumeStorageGroup
	)
	err = errors.Join(
		r.api.List(ctx, &nodes, client.UnsafeDisableDeepCopy),
		r.api.List(ctx, &reports, client.UnsafeDisableDeepCopy),
		client.IgnoreNotFound(r.api.Get(ctx, client.ObjectKey{Name: volume.Spec.VolumeStorageGroup}, &group)),
	)
	reportOf := make(map[string]*v1alpha1.CodaNode, len(reports.Items))
	for i := range reports.Items {
		reportOf[reports.Items[i].Name] = &reports.Items[i]
	}
	now := time.Now()
	for i := range nodes.Items {
		name, labels := nodes.Items[i].Name, nodes.Items[i].Labels
		if labels[corev1.LabelOSStable] != string(corev1.Windows) && profile.AppliesTo(volume, name, labels) && !isRevoked(&group, name) {
			selected = append(selected, coverage.Of(profile, volume.Status.VolumeName, name, reportOf[name], now))
		}
	}
	return selected, err
}

// checkEntries finds what Venus would refuse and the CRD's rules cannot see.
func checkEntries(entries []v1alpha1.HoardEntry) error {
	var plain hoardspec.Profile
	for _, e := range entries {
		plain.Entries = append(plain.Entries, hoardspec.Entry{Path: e.Path, Include: e.Include, Exclude: e.Exclude})
	}
	_, err := plain.Complete()
	return err
}

func notHoarded(reason, format string, args ...any) metav1.Condition {
	return newCondition(v1alpha1.ConditionHoarded, metav1.ConditionFalse, reason, fmt.Sprintf(format, args...))
}
