package csi

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/csi/internal/controller"
	"github.com/kubecoda/kubecoda/csi/internal/enrol"
	"github.com/kubecoda/kubecoda/csi/internal/monitor"
	"github.com/kubecoda/kubecoda/csi/internal/publisher"
	"github.com/kubecoda/kubecoda/csi/internal/readiness"
)

// nodeService is the CSI Node service. It validates, and translates errors; the
// publisher does the work.
type nodeService struct {
	csipb.UnimplementedNodeServer

	name      string
	podsDir   string
	publisher *publisher.Publisher
	catalog   *catalog.Catalog
	enroller  *enrol.Enroller
	monitor   *monitor.Monitor
	readiness *readiness.Tracker
	log       *slog.Logger
}

func (s *nodeService) NodeGetInfo(context.Context, *csipb.NodeGetInfoRequest) (*csipb.NodeGetInfoResponse, error) {
	return &csipb.NodeGetInfoResponse{NodeId: s.name}, nil
}

// NodeGetCapabilities offers no staging: an inline volume is never staged, and
// it shares Venus's mount with the claims that name the same CodaVolume. Nor does
// it offer expansion, since a new capacity reaches Venus from Vice.
func (s *nodeService) NodeGetCapabilities(context.Context, *csipb.NodeGetCapabilitiesRequest) (*csipb.NodeGetCapabilitiesResponse, error) {
	response := new(csipb.NodeGetCapabilitiesResponse)
	for _, capability := range []csipb.NodeServiceCapability_RPC_Type{
		csipb.NodeServiceCapability_RPC_GET_VOLUME_STATS,
		csipb.NodeServiceCapability_RPC_VOLUME_MOUNT_GROUP,
		csipb.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		response.Capabilities = append(response.Capabilities, &csipb.NodeServiceCapability{
			Type: &csipb.NodeServiceCapability_Rpc{Rpc: &csipb.NodeServiceCapability_RPC{Type: capability}},
		})
	}
	return response, nil
}

func (s *nodeService) NodePublishVolume(ctx context.Context, req *csipb.NodePublishVolumeRequest) (*csipb.NodePublishVolumeResponse, error) {
	request, err := parsePublish(req, s.podsDir)
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	waitsForHoard, err := controller.WaitsForHoard(req.GetVolumeContext())
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if waitsForHoard {
		if err := s.awaitHoard(ctx, request); err != nil {
			return nil, statusOf(err)
		}
	}
	if err := s.publisher.Publish(ctx, request); err != nil {
		obstacle := s.enroller.Obstacle(s.catalog.Volumes()[request.CodaVolume].TLSDir)
		if obstacle != nil && errors.Is(err, publisher.ErrCannotMount) {
			err = fmt.Errorf("%w %q: %w", publisher.ErrCannotMount, request.CodaVolume, obstacle)
		}
		s.log.Warn("Cannot publish", "target", request.Target, "error", err)
		return nil, statusOf(err)
	}
	s.log.Info("Published", "codaVolume", request.CodaVolume, "target", request.Target)
	return &csipb.NodePublishVolumeResponse{}, nil
}

// awaitHoard does not hold up a pod that has the volume already. It tells a pod that may not
// have the volume nothing about its files.
func (s *nodeService) awaitHoard(ctx context.Context, request publisher.Request) error {
	if _, isPublished := s.publisher.VolumeAt(request.Target); isPublished {
		return nil
	}
	volume, err := s.publisher.LookUp(ctx, request.CodaVolume)
	if err != nil {
		return err
	}
	if err := volume.Admit(request.Pod.Namespace, request.Pod.ReadOnly); err != nil {
		return fmt.Errorf("CodaVolume %q: %w", request.CodaVolume, err)
	}
	return s.readiness.Await(ctx, request.CodaVolume)
}

func (s *nodeService) NodeUnpublishVolume(ctx context.Context, req *csipb.NodeUnpublishVolumeRequest) (*csipb.NodeUnpublishVolumeResponse, error) {
	target, err := parseTarget(req, s.podsDir)
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if err := s.publisher.Unpublish(ctx, target); err != nil {
		s.log.Warn("Cannot unpublish", "target", target, "error", err)
		return nil, statusOf(err)
	}
	s.log.Info("Unpublished", "target", target)
	return &csipb.NodeUnpublishVolumeResponse{}, nil
}

// NodeGetVolumeStats never enters the mount, and needs no network. It gives no
// figures for inodes, of which a volume has no set number.
func (s *nodeService) NodeGetVolumeStats(ctx context.Context, req *csipb.NodeGetVolumeStatsRequest) (*csipb.NodeGetVolumeStatsResponse, error) {
	if req.GetVolumeId() == "" || req.GetVolumePath() == "" {
		return nil, status.Error(codes.InvalidArgument, "the volume id or the volume path is missing")
	}
	volume, isPublished := s.publisher.VolumeAt(filepath.Clean(req.GetVolumePath()))
	if !isPublished {
		return nil, status.Errorf(codes.NotFound, "no volume is published at %q", req.GetVolumePath())
	}
	state, err := s.monitor.Status(ctx, volume)
	if err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	// Kubernetes' alerts compare what is available with the total, so the room in this node's cache must not limit it.
	total, used := state.Usage.TotalBytes, state.Usage.UsedBytes
	return &csipb.NodeGetVolumeStatsResponse{Usage: []*csipb.VolumeUsage{{
		Unit: csipb.VolumeUsage_BYTES, Total: total, Used: used, Available: total - used,
	}}}, nil
}

func statusOf(err error) error {
	code := codes.Internal
	switch {
	case errors.Is(err, publisher.ErrUnknownVolume):
		code = codes.NotFound
	case errors.Is(err, catalog.ErrDenied):
		code = codes.PermissionDenied
	case errors.Is(err, publisher.ErrDeleting), errors.Is(err, publisher.ErrTaken), errors.Is(err, catalog.ErrNameTaken):
		code = codes.FailedPrecondition
	case errors.Is(err, publisher.ErrTargetInUse):
		code = codes.AlreadyExists
	case errors.Is(err, publisher.ErrCannotMount), errors.Is(err, publisher.ErrNotReserved), errors.Is(err, readiness.ErrNotHoarded):
		code = codes.Unavailable
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		code = codes.Aborted // Another call is at work on the target.
	}
	return status.Error(code, err.Error())
}
