package controllers

import (
	"context"
	"errors"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/vicename"
)

// +kubebuilder:rbac:groups=kubecoda.io,resources=codavolumes,verbs=create

// showKeptVolumes makes a CodaVolume for each volume at Vice that has taken the late changes of a
// preempted node. The new CodaVolume then adopts that volume by its name.
func (r *volumeReconciler) showKeptVolumes(ctx context.Context, vice *rpc.Client, volume *v1alpha1.CodaVolume, names []string) error {
	for _, atVice := range names {
		_, name, _ := strings.Cut(vicename.Reference(atVice), "/")
		if !vicename.Belongs(atVice, volume.Namespace, name) {
			continue
		}
		// A deletion removes the volume from Vice before its CodaVolume. Asking in this order never brings one back.
		err := r.api.Get(ctx, client.ObjectKey{Namespace: volume.Namespace, Name: name}, new(v1alpha1.CodaVolume))
		if apierrors.IsNotFound(err) {
			if _, err = vice.Volume(ctx, atVice); err == nil {
				err = r.createKept(ctx, volume, name)
			}
		}
		if err != nil && !errors.Is(err, protocol.ErrNoVolume) && !apierrors.IsAlreadyExists(err) {
			return err
		}
	}
	return nil
}

func (r *volumeReconciler) createKept(ctx context.Context, original *v1alpha1.CodaVolume, name string) error {
	kept := &v1alpha1.CodaVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: original.Namespace, Name: name, Annotations: map[string]string{v1alpha1.KeptFromAnnotation: original.Name}},
		Spec:       *original.Spec.DeepCopy(),
	}
	kept.Spec.Source = ""
	if err := r.api.Create(ctx, kept); err != nil {
		return err
	}
	r.api.events.Eventf(original, kept, corev1.EventTypeWarning, "ChangesKeptAside", "Poll",
		"a node that was declared gone has come back with unsent changes; CodaVolume %s gets the files as that node had them", name)
	return nil
}
