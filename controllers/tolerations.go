package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// evictionWarner records an Event for each pod that has one of our volumes, and
// that Kubernetes would evict from a node that is cut off. It looks at a pod once,
// when that has been given a node.
type evictionWarner struct {
	api  apiClient
	poll time.Duration
}

func (w *evictionWarner) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).
		For(&corev1.Pod{}, builder.WithPredicates(predicate.Funcs{
			UpdateFunc: func(e event.UpdateEvent) bool { return e.ObjectOld.GetUID() != e.ObjectNew.GetUID() },
		})).
		Complete(w)
}

// Reconcile implements reconcile.Reconciler.
func (w *evictionWarner) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var pod corev1.Pod
	if err := w.api.Get(ctx, req.NamespacedName, &pod); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	missing := missingTolerations(pod.Spec.Tolerations)
	if len(missing) == 0 {
		return reconcile.Result{}, nil
	}
	var next reconcile.Result
	for _, volume := range pod.Spec.Volumes {
		switch ours, err := w.api.isOurs(ctx, &pod, volume); {
		case ours:
			w.api.events.Eventf(&pod, nil, corev1.EventTypeWarning, "EvictedWhenOffline", "CheckTolerations",
				"volume %q works while the node is offline, but Kubernetes would evict this pod; add these tolerations, with no tolerationSeconds: %s",
				volume.Name, strings.Join(missing, ", "))
			return reconcile.Result{}, nil
		case err != nil:
			next.RequeueAfter = w.poll // Its claim has yet to be bound.
		}
	}
	return next, nil
}

// missingTolerations returns, as YAML, what a pod needs to stay on a node that is
// cut off. As for Kubernetes, the first toleration that matches a taint counts.
func missingTolerations(tolerations []corev1.Toleration) (missing []string) {
	for _, key := range []string{corev1.TaintNodeUnreachable, corev1.TaintNodeNotReady} {
		taint := &corev1.Taint{Key: key, Effect: corev1.TaintEffectNoExecute}
		i := slices.IndexFunc(tolerations, func(t corev1.Toleration) bool { return t.ToleratesTaint(logr.Discard(), taint, false) })
		if i < 0 || tolerations[i].TolerationSeconds != nil {
			missing = append(missing, fmt.Sprintf("{key: %s, operator: Exists, effect: NoExecute}", key))
		}
	}
	return missing
}
