package controllers

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/controllers/internal/podstate"
)

// pluginIndex finds the plugins' pods by their node.
const pluginIndex = "pluginOf"

// nodeOfPlugin returns the name of the node if object is a plugin's pod, and otherwise nothing.
func nodeOfPlugin(object client.Object) []string {
	if pod, isPod := object.(*corev1.Pod); isPod && podstate.Is(pod, "node") {
		return []string{pod.Spec.NodeName}
	}
	return nil
}

func requestNodeOfPlugin(_ context.Context, pod client.Object) (requests []reconcile.Request) {
	for _, node := range nodeOfPlugin(pod) {
		requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKey{Name: node}})
	}
	return requests
}

// pluginTrouble says why none of a node's plugin pods serves. It is empty if one does, or if the
// node has no such pod to go by.
func (r *nodeReconciler) pluginTrouble(ctx context.Context, node string) (trouble string, err error) {
	var pods corev1.PodList
	if err := r.api.List(ctx, &pods, client.InNamespace(r.namespace), client.MatchingFields{pluginIndex: node}); err != nil {
		return "", err
	}
	var newest *corev1.Pod
	for i := range pods.Items {
		pod := &pods.Items[i]
		if podstate.IsReady(pod) {
			return "", nil
		}
		if newest == nil || newest.CreationTimestamp.Before(&pod.CreationTimestamp) {
			newest = pod
		}
	}
	if newest == nil {
		return "", nil
	}
	return podstate.Explain(newest), nil
}
