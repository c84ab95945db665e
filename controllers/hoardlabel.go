package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/coverage"
)

// hoardLabeler labels each Node with the HoardProfiles that it has had in full, for pods to select.
//
// A label stays for as long as its profile applies to the node. To take it away during an outage
// or a new version would end the pods of DaemonSets, and kubelet would refuse all others after a reboot.
type hoardLabeler struct{ api apiClient }

func (r *hoardLabeler) register(mgr manager.Manager) error {
	allNodes := handler.EnqueueRequestsFromMapFunc(r.allNodes)
	return builder.ControllerManagedBy(mgr).Named("hoardlabel").
		For(&corev1.Node{}, builder.WithPredicates(predicate.LabelChangedPredicate{})).
		Watches(&v1alpha1.CodaNode{}, &handler.EnqueueRequestForObject{}).
		Watches(&v1alpha1.HoardProfile{}, allNodes).
		Complete(r)
}

func (r *hoardLabeler) allNodes(ctx context.Context, _ client.Object) (requests []reconcile.Request) {
	var nodes corev1.NodeList
	_ = r.api.List(ctx, &nodes, client.UnsafeDisableDeepCopy) // Their next reports would do.
	for i := range nodes.Items {
		requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(&nodes.Items[i])})
	}
	return requests
}

// Reconcile implements reconcile.Reconciler.
func (r *hoardLabeler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var (
		node     corev1.Node
		report   v1alpha1.CodaNode
		profiles v1alpha1.HoardProfileList
	)
	if err := r.api.Get(ctx, req.NamespacedName, &node); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	err := errors.Join(client.IgnoreNotFound(r.api.Get(ctx, req.NamespacedName, &report)), r.api.List(ctx, &profiles, client.UnsafeDisableDeepCopy))
	if err != nil {
		return reconcile.Result{}, err
	}

	changes := map[string]*string{} // nil removes a label
	for key := range node.Labels {
		if v1alpha1.IsHoardLabel(key) {
			changes[key] = nil
		}
	}
	for i := range profiles.Items {
		profile := &profiles.Items[i]
		_, isLabelled := node.Labels[profile.NodeLabel()]
		switch applies, isHoarded, err := r.assess(ctx, profile, &node, &report); {
		case err != nil:
			return reconcile.Result{}, err
		case applies && isLabelled:
			delete(changes, profile.NodeLabel())
		case isHoarded:
			changes[profile.NodeLabel()] = new("true")
		}
	}
	if len(changes) == 0 {
		return reconcile.Result{}, nil
	}
	patch, err := json.Marshal(map[string]any{"metadata": map[string]any{"labels": changes}})
	if err == nil {
		err = r.api.Patch(ctx, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: node.Name}}, client.RawPatch(types.MergePatchType, patch))
	}
	return reconcile.Result{}, client.IgnoreNotFound(err)
}

func (r *hoardLabeler) assess(ctx context.Context, profile *v1alpha1.HoardProfile, node *corev1.Node, report *v1alpha1.CodaNode) (applies, isHoarded bool, err error) {
	var volume v1alpha1.CodaVolume
	if err := r.api.Get(ctx, profile.VolumeKey(), &volume); apierrors.IsNotFound(err) {
		return false, false, nil
	} else if err != nil || !profile.AppliesTo(&volume, node.Name, node.Labels) {
		return false, false, err
	}
	return true, coverage.Of(profile, volume.Status.VolumeName, node.Name, report, time.Now()).State == v1alpha1.CoverageHoarded, nil
}
