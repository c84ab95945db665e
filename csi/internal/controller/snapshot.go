package controller

import (
	"context"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// CreateSnapshot returns once Vice has taken the snapshot, which is then ready to use.
func (s *service) CreateSnapshot(ctx context.Context, req *csipb.CreateSnapshotRequest) (*csipb.CreateSnapshotResponse, error) {
	if req.GetName() == "" || req.GetSourceVolumeId() == "" {
		return nil, status.Error(codes.InvalidArgument, "the name or the source volume id is missing")
	}
	if keys := ownKeys(req.GetParameters()); len(keys) > 0 {
		return nil, status.Errorf(codes.InvalidArgument, "the VolumeSnapshotClass has the parameter %.100q, and takes none", keys[0])
	}
	snapshot, err := s.findMade(ctx, req.GetName())
	if err == nil && snapshot == nil {
		snapshot, err = s.createSnapshot(ctx, req)
	}
	if err != nil {
		return nil, err
	}
	if source, _ := v1alpha1.HandleKey(req.GetSourceVolumeId()); !snapshot.Spec.Snapshot || snapshot.Spec.Source != source.String() {
		return nil, status.Errorf(codes.AlreadyExists, "CodaVolume %s exists, and is not a snapshot of that volume", handleOf(snapshot))
	}
	if snapshot, err = s.awaitMade(ctx, handleOf(snapshot)); err != nil {
		return nil, err
	}
	return &csipb.CreateSnapshotResponse{Snapshot: &csipb.Snapshot{
		SnapshotId:     handleOf(snapshot),
		SourceVolumeId: req.GetSourceVolumeId(),
		SizeBytes:      snapshot.Status.SourceBytes,
		CreationTime:   timestamppb.New(readyCondition(snapshot).LastTransitionTime.Time),
		ReadyToUse:     true,
	}}, nil
}

func (s *service) createSnapshot(ctx context.Context, req *csipb.CreateSnapshotRequest) (*v1alpha1.CodaVolume, error) {
	source, err := s.find(ctx, req.GetSourceVolumeId())
	if err != nil {
		return nil, err
	}
	madeFor := client.ObjectKey{Namespace: req.GetParameters()[snapshotNamespaceParameter], Name: req.GetParameters()[snapshotNameParameter]}
	if err := checkAdmitted(source, madeFor.Namespace); err != nil {
		return nil, err
	}
	if err := s.checkGroup(ctx, source.Spec.VolumeStorageGroup); err != nil {
		return nil, err
	}
	snapshot := s.newVolume(req.GetName(), madeFor, v1alpha1.CodaVolumeSpec{
		VolumeStorageGroup: source.Spec.VolumeStorageGroup,
		Source:             handleOf(source),
		Snapshot:           true,
	})
	return snapshot, apiError(s.api.Create(ctx, snapshot))
}

// DeleteSnapshot leaves the volumes that were restored from it as they are.
func (s *service) DeleteSnapshot(ctx context.Context, req *csipb.DeleteSnapshotRequest) (*csipb.DeleteSnapshotResponse, error) {
	if req.GetSnapshotId() == "" {
		return nil, status.Error(codes.InvalidArgument, "the snapshot id is missing")
	}
	return &csipb.DeleteSnapshotResponse{}, s.remove(ctx, req.GetSnapshotId(), true)
}
