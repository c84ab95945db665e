package controllers

import (
	"context"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func isOutOfService(taint corev1.Taint) bool { return taint.Key == corev1.TaintNodeOutOfService }

// noteOutOfService keeps v1alpha1.OutOfServiceAnnotation in step with a Node's taints. The node
// may be off for the whole time that it is tainted, and must still learn that it has been.
func (r *nodeReconciler) noteOutOfService(ctx context.Context, node *corev1.Node) error {
	period, now := node.Annotations[v1alpha1.OutOfServiceAnnotation], time.Now().UTC().Format(time.RFC3339Nano)
	isTainted, isOpen := slices.ContainsFunc(node.Spec.Taints, isOutOfService), strings.HasSuffix(period, "/")
	switch {
	case isTainted == isOpen:
		return nil
	case isTainted:
		period = now + "/"
	default:
		period += now
	}
	changed := node.DeepCopy()
	metav1.SetMetaDataAnnotation(&changed.ObjectMeta, v1alpha1.OutOfServiceAnnotation, period)
	return r.api.Patch(ctx, changed, client.MergeFromWithOptions(node, client.MergeFromWithOptimisticLock{}))
}
