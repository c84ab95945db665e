package controller

import (
	"cmp"
	"context"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const defaultGroup = "default"

// CreateVolume makes a CodaVolume and waits until it is Ready, or binds the claim
// to the one that it names.
func (s *service) CreateVolume(ctx context.Context, req *csipb.CreateVolumeRequest) (*csipb.CreateVolumeResponse, error) {
	spec, err := parseCreate(req)
	if err != nil {
		return nil, err
	}
	// What an earlier call began is finished even if the claim has gone since: it is
	// then deleted through its PersistentVolume.
	volume, err := s.findMade(ctx, req.GetName())
	if err != nil {
		return nil, err
	}
	if volume == nil {
		claim := client.ObjectKey{Namespace: req.GetParameters()[claimNamespaceParameter], Name: req.GetParameters()[claimNameParameter]}
		switch existing, err := s.namedBy(ctx, claim); {
		case err != nil:
			return nil, err
		case existing != "":
			return s.bind(ctx, req, claim.Namespace, existing)
		}
		volume = s.newVolume(req.GetName(), claim, spec)
		if err := s.create(ctx, req, claim.Namespace, volume); err != nil {
			return nil, err
		}
	}

	size, err := sizeWithin(volume, req.GetCapacityRange())
	if has := volume.Spec; err != nil || has.Snapshot || has.Source != spec.Source || spec.VolumeStorageGroup != "" && has.VolumeStorageGroup != spec.VolumeStorageGroup {
		return nil, status.Errorf(codes.AlreadyExists, "CodaVolume %s exists, with another capacity, source or group", handleOf(volume))
	}
	if _, err := s.awaitMade(ctx, handleOf(volume)); err != nil {
		return nil, err
	}
	return &csipb.CreateVolumeResponse{Volume: &csipb.Volume{
		VolumeId: handleOf(volume), CapacityBytes: size, ContentSource: req.GetVolumeContentSource(), VolumeContext: requestedAttributes(req),
	}}, nil
}

// parseCreate checks a request, and returns the spec that it asks for.
func parseCreate(req *csipb.CreateVolumeRequest) (spec v1alpha1.CodaVolumeSpec, err error) {
	switch {
	case req.GetName() == "":
		return spec, status.Error(codes.InvalidArgument, "the name is missing")
	case len(req.GetMutableParameters()) > 0:
		return spec, status.Error(codes.InvalidArgument, "a VolumeAttributesClass is not possible; put the settings in the StorageClass")
	}
	if err := cmp.Or(checkCapabilities(req.GetVolumeCapabilities()...), checkRange(req.GetCapacityRange())); err != nil {
		return spec, err
	}
	if spec, err = parseParameters(req.GetParameters()); err != nil {
		return spec, err
	}
	spec.Capacity = chooseCapacity(spec.Capacity, req.GetCapacityRange())
	if source := req.GetVolumeContentSource(); source != nil {
		handle := cmp.Or(source.GetSnapshot().GetSnapshotId(), source.GetVolume().GetVolumeId())
		key, ok := v1alpha1.HandleKey(handle)
		if !ok {
			return spec, status.Errorf(codes.NotFound, "the source %.400q is not the NAMESPACE/NAME of a CodaVolume", handle)
		}
		spec.Source = key.String()
	}
	return spec, nil
}

// create stores volume, for a claim in namespace, unless that is sure to be in vain.
func (s *service) create(ctx context.Context, req *csipb.CreateVolumeRequest, namespace string, volume *v1alpha1.CodaVolume) error {
	if _, err := sizeWithin(volume, req.GetCapacityRange()); err != nil {
		return err
	}
	spec := &volume.Spec
	if spec.Source != "" {
		source, err := s.find(ctx, spec.Source)
		if err != nil {
			return err
		}
		if err := checkCopy(source, spec, req.GetVolumeContentSource().GetSnapshot() != nil, namespace); err != nil {
			return err
		}
		spec.VolumeStorageGroup = source.Spec.VolumeStorageGroup
	}
	if err := s.checkGroup(ctx, cmp.Or(spec.VolumeStorageGroup, defaultGroup)); err != nil {
		return err
	}
	return apiError(s.api.Create(ctx, volume))
}

// checkCopy refuses a restore or a clone that cannot or may not be made. Who may
// restore a snapshot is for its VolumeSnapshotContent to say.
func checkCopy(source *v1alpha1.CodaVolume, spec *v1alpha1.CodaVolumeSpec, restore bool, namespace string) error {
	switch group := source.Spec.VolumeStorageGroup; {
	case restore && !source.Spec.Snapshot:
		return status.Errorf(codes.NotFound, "CodaVolume %s is not a snapshot", handleOf(source))
	case spec.VolumeStorageGroup != "" && spec.VolumeStorageGroup != group:
		return status.Errorf(codes.InvalidArgument, "a copy stays on its source's VolumeStorageGroup, %q; the StorageClass names %q", group, spec.VolumeStorageGroup)
	case restore && spec.Capacity != nil && spec.Capacity.Value() < source.Status.SourceBytes:
		return status.Errorf(codes.OutOfRange, "the snapshot holds %d bytes, which do not fit in %s", source.Status.SourceBytes, spec.Capacity)
	case restore:
		return nil
	}
	return checkAdmitted(source, namespace)
}

func (s *service) checkGroup(ctx context.Context, name string) error {
	var group v1alpha1.VolumeStorageGroup
	switch err := s.api.Get(ctx, client.ObjectKey{Name: name}, &group); {
	case apierrors.IsNotFound(err):
		return status.Errorf(codes.FailedPrecondition, "there is no VolumeStorageGroup %q; make it, or name another in the StorageClass's parameter volumeStorageGroup", name)
	case err != nil:
		return apiError(err)
	case group.Spec.External != nil:
		return status.Errorf(codes.InvalidArgument, "VolumeStorageGroup %q is external: its volumes are made and copied at the hub, "+
			"and a claim names one with the annotation %s", name, v1alpha1.VolumeAnnotation)
	}
	return nil
}

// DeleteVolume returns once the CodaVolume is gone, which waits for nodes that have
// unsent changes. A volume that the claim was only bound to stays.
func (s *service) DeleteVolume(ctx context.Context, req *csipb.DeleteVolumeRequest) (*csipb.DeleteVolumeResponse, error) {
	if req.GetVolumeId() == "" {
		return nil, status.Error(codes.InvalidArgument, "the volume id is missing")
	}
	return &csipb.DeleteVolumeResponse{}, s.remove(ctx, req.GetVolumeId(), false)
}
