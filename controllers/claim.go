package controllers

import (
	"context"
	"errors"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

var errForeignClaim = errors.New("its volume is not one of " + v1alpha1.DriverName)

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
		return client.ObjectKey{}, errors.New("it is not bound")
	}
	if err := c.Get(ctx, client.ObjectKey{Name: claim.Spec.VolumeName}, &volume); err != nil {
		return client.ObjectKey{}, err
	}
	if csi := volume.Spec.CSI; csi != nil && csi.Driver == v1alpha1.DriverName {
		if key, ok := v1alpha1.HandleKey(csi.VolumeHandle); ok {
			return key, nil
		}
	}
	return client.ObjectKey{}, errForeignClaim
}
