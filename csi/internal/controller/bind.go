package controller

import (
	"context"
	"slices"
	"strings"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// namedBy returns the NAMESPACE/NAME of the CodaVolume that a claim names, if any.
func (s *service) namedBy(ctx context.Context, key client.ObjectKey) (string, error) {
	if key.Name == "" {
		return "", nil
	}
	var claim corev1.PersistentVolumeClaim
	switch err := s.api.Get(ctx, key, &claim); {
	case apierrors.IsNotFound(err):
		return "", status.Errorf(codes.NotFound, "the claim %s is gone", key)
	case err != nil:
		return "", apiError(err)
	}
	reference, names := claim.Annotations[v1alpha1.VolumeAnnotation]
	if !names {
		return "", nil
	}
	named := v1alpha1.VolumeKey(key.Namespace, strings.TrimSpace(reference))
	if parsed, _ := v1alpha1.HandleKey(named.String()); parsed != named || named.Name == "" {
		return "", status.Errorf(codes.InvalidArgument, "the annotation %s is %.400q; name a CodaVolume, as NAME or NAMESPACE/NAME", v1alpha1.VolumeAnnotation, reference)
	}
	return named.String(), nil
}

// bind gives a claim in namespace a handle of its own for an existing volume, and
// changes nothing. The volume need not be Ready: a node that has it cached can
// mount it, and checks its access again when it does.
func (s *service) bind(ctx context.Context, req *csipb.CreateVolumeRequest, namespace, handle string) (*csipb.CreateVolumeResponse, error) {
	if req.GetVolumeContentSource() != nil {
		return nil, status.Errorf(codes.InvalidArgument, "a claim cannot have both a dataSource and the annotation %s", v1alpha1.VolumeAnnotation)
	}
	volume, err := s.find(ctx, handle)
	if err != nil {
		return nil, err
	}
	if err := checkAdmitted(volume, namespace); err != nil {
		return nil, err
	}
	switch {
	case !volume.DeletionTimestamp.IsZero():
		return nil, status.Errorf(codes.FailedPrecondition, "CodaVolume %s is being deleted", handle)
	case volume.NamespaceAccess(namespace) == v1alpha1.ReadOnly && slices.ContainsFunc(req.GetVolumeCapabilities(), writes):
		return nil, status.Errorf(codes.PermissionDenied,
			"namespace %q may only read CodaVolume %s; claim it with the access mode ReadOnlyMany, and set readOnly: true in its pods", namespace, handle)
	}
	size, err := sizeWithin(volume, req.GetCapacityRange())
	if err != nil {
		return nil, err
	}
	return &csipb.CreateVolumeResponse{Volume: &csipb.Volume{
		VolumeId: handle + "/" + objectName(req.GetName()), CapacityBytes: size, VolumeContext: requestedAttributes(req),
	}}, nil
}

// checkAdmitted refuses a namespace that may not read volume. A caller that is not
// Kubernetes names none.
func checkAdmitted(volume *v1alpha1.CodaVolume, namespace string) error {
	if namespace != "" && volume.NamespaceAccess(namespace) == v1alpha1.NoAccess {
		return status.Errorf(codes.PermissionDenied, "CodaVolume %s does not admit namespace %q; its owner can add that to spec.access.namespaces", handleOf(volume), namespace)
	}
	return nil
}
