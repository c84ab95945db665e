package controllers

import (
	"context"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// heldAnnotation is on a Node while the operator keeps autoscalers from removing it. Its value
// lists the annotations that the operator has added for that, so that the user's own stay.
const heldAnnotation = "kubecoda.io/holds-changes"

// scaleDownBlockers are the annotations that Karpenter and Cluster Autoscaler obey. Both take a
// node that runs only daemon pods for empty, whatever its disk holds.
var scaleDownBlockers = []string{"karpenter.sh/do-not-disrupt", "cluster-autoscaler.kubernetes.io/scale-down-disabled"}

// guardAgainstScaleDown annotates a Node for as long as it may have changes that Vice lacks.
func (r *nodeReconciler) guardAgainstScaleDown(ctx context.Context, cached *corev1.Node, mayHoldChanges bool) error {
	if _, isHeld := cached.Annotations[heldAnnotation]; isHeld == mayHoldChanges {
		return nil
	}
	var node corev1.Node // the cache has no other annotations
	if err := r.live.Get(ctx, client.ObjectKeyFromObject(cached), &node); err != nil {
		return err
	}
	before := node.DeepCopy()
	allowScaleDown(&node)
	if mayHoldChanges {
		blockScaleDown(&node)
	}
	return r.api.Patch(ctx, &node, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}

func blockScaleDown(node *corev1.Node) {
	var added []string
	for _, blocker := range scaleDownBlockers {
		if node.Annotations[blocker] != "true" {
			metav1.SetMetaDataAnnotation(&node.ObjectMeta, blocker, "true")
			added = append(added, blocker)
		}
	}
	metav1.SetMetaDataAnnotation(&node.ObjectMeta, heldAnnotation, strings.Join(added, ","))
}

func allowScaleDown(node *corev1.Node) {
	for added := range strings.SplitSeq(node.Annotations[heldAnnotation], ",") {
		if slices.Contains(scaleDownBlockers, added) {
			delete(node.Annotations, added)
		}
	}
	delete(node.Annotations, heldAnnotation)
}
