package controllers

import (
	"context"
	"errors"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

var (
	errForeignClaim = errors.New("its volume is not one of " + v1alpha1.DriverName)
	errUnboundClaim = errors.New("it is not bound")
)

// volumeOfClaim returns the CodaVolume that a PersistentVolumeClaim is bound to.
func (c apiClient) volumeOfClaim(ctx context.Context, key client.ObjectKey) (client.ObjectKey, error) {
	var (
		claim  corev1.PersistentVolumeClaim
		volume corev1.PersistentVolume
	)
	if err := c.Get(ctx, key, &claim); err != nil {
		return client.ObjectKey{}, err
	}
	// Whoever makes a claim can name any volume in it.
	if claim.Status.Phase != corev1.ClaimBound {
		return client.ObjectKey{}, errUnboundClaim
	}
	if err := c.Get(ctx, client.ObjectKey{Name: claim.Spec.VolumeName}, &volume); err != nil {
		return client.ObjectKey{}, err
	}
	if key, isOurs := volumeBehind(&volume); isOurs {
		return key, nil
	}
	return client.ObjectKey{}, errForeignClaim
}

// isOurs reports whether the driver serves a volume of a pod.
func (c apiClient) isOurs(ctx context.Context, pod *corev1.Pod, volume corev1.Volume) (bool, error) {
	claim := client.ObjectKey{Namespace: pod.Namespace}
	switch {
	case volume.PersistentVolumeClaim != nil:
		claim.Name = volume.PersistentVolumeClaim.ClaimName
	case volume.Ephemeral != nil:
		claim.Name = pod.Name + "-" + volume.Name
	default:
		return volume.CSI != nil && volume.CSI.Driver == v1alpha1.DriverName, nil
	}
	_, err := c.volumeOfClaim(ctx, claim)
	if errors.Is(err, errForeignClaim) {
		return false, nil
	}
	return err == nil, err
}
