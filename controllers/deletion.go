package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// remove deletes a volume, unless a node may have changes to it that Vice lacks.
// If it cannot yet, it says why in status, and returns the Ready condition.
func (r *volumeReconciler) remove(ctx context.Context, volume *v1alpha1.CodaVolume, group *v1alpha1.VolumeStorageGroup, status *v1alpha1.CodaVolumeStatus) (_ metav1.Condition, removed bool, err error) {
	if group == nil || !controllerutil.ContainsFinalizer(volume, finalizer) {
		return metav1.Condition{}, true, nil // No Vice has it.
	}
	writers, err := r.writers(ctx, volume, group)
	if err != nil {
		return metav1.Condition{}, false, err
	}
	if len(writers) > 0 && volume.Annotations[v1alpha1.ForceDeleteAnnotation] != "true" {
		// More capacity or access may be what the nodes need.
		condition, err := r.provide(ctx, volume, group, status)
		setCondition(&status.Conditions, volume.Generation, newCondition(v1alpha1.ConditionDeletionBlocked, metav1.ConditionTrue, v1alpha1.ReasonUnsentChanges,
			fmt.Sprintf("deletion waits for %s; to go on without their changes, annotate the volume with %s=true", abridge(writers), v1alpha1.ForceDeleteAnnotation)))
		return condition, false, err
	}
	status.Conditions = slices.DeleteFunc(status.Conditions, func(c metav1.Condition) bool { return c.Type == v1alpha1.ConditionDeletionBlocked })

	// A group that has lost its data may never answer again.
	if group.Spec.External == nil && readyReason(group) != v1alpha1.ReasonDataLost {
		if readyReason(group) != v1alpha1.ReasonServing {
			return groupNotReady(group), false, nil
		}
		err = r.vice.call(ctx, group, group.Status.Servers, func(ctx context.Context, vice *rpc.Client) error {
			return vice.DeleteVolume(ctx, viceName(volume))
		})
		if err != nil && !errors.Is(err, protocol.ErrNoVolume) {
			return viceError(group, err), false, nil
		}
	}
	if len(writers) > 0 {
		r.api.events.Eventf(volume, nil, corev1.EventTypeWarning, "ForceDeleted", "Delete", "%s",
			clip("deleted without waiting for these nodes, which keep their unsent changes as an archive: "+abridge(writers)))
	}
	return metav1.Condition{}, true, nil
}

// writers describes the nodes that have unsent changes to a volume, or a pod that
// can make some: a node that is offline cannot say that it has.
func (r *volumeReconciler) writers(ctx context.Context, volume *v1alpha1.CodaVolume, group *v1alpha1.VolumeStorageGroup) (writers []string, err error) {
	var nodes v1alpha1.CodaNodeList
	err = r.api.List(ctx, &nodes, client.UnsafeDisableDeepCopy)
	for i := range nodes.Items {
		node := &nodes.Items[i]
		switch report := reportOn(node, volume.Status.VolumeName); {
		case report == nil || isRevoked(group, node.Name):
		case report.PendingRecords > 0:
			writers = append(writers, "node "+node.Name+" (it has unsent changes)")
		case report.Writable:
			writers = append(writers, "node "+node.Name+" (a pod there can write)")
		}
	}
	return writers, err
}

// reportOn returns what a node says of a volume, given its name at Vice, or nil.
func reportOn(node *v1alpha1.CodaNode, volumeName string) *v1alpha1.VolumeReport {
	i := slices.IndexFunc(node.Status.Volumes, func(v v1alpha1.VolumeReport) bool { return v.VolumeName == volumeName })
	if i < 0 {
		return nil
	}
	return &node.Status.Volumes[i]
}
