package csi

import (
	"context"
	"errors"
	"log/slog"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/csi/internal/publisher"
)

// nodeService is the CSI Node service. It validates, and translates errors; the
// publisher does the work.
type nodeService struct {
	csipb.UnimplementedNodeServer

	name      string
	podsDir   string
	publisher *publisher.Publisher
	log       *slog.Logger
}

func (s *nodeService) NodeGetInfo(context.Context, *csipb.NodeGetInfoRequest) (*csipb.NodeGetInfoResponse, error) {
	return &csipb.NodeGetInfoResponse{NodeId: s.name}, nil
}

// NodeGetCapabilities offers no staging: an inline volume is never staged, and
// it shares Venus's mount with the claims that name the same CodaVolume.
func (s *nodeService) NodeGetCapabilities(context.Context, *csipb.NodeGetCapabilitiesRequest) (*csipb.NodeGetCapabilitiesResponse, error) {
	return &csipb.NodeGetCapabilitiesResponse{}, nil
}

func (s *nodeService) NodePublishVolume(ctx context.Context, req *csipb.NodePublishVolumeRequest) (*csipb.NodePublishVolumeResponse, error) {
	request, err := parsePublish(req, s.podsDir)
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if err := s.publisher.Publish(ctx, request); err != nil {
		s.log.Warn("Cannot publish", "target", request.Target, "error", err)
		return nil, statusOf(err)
	}
	s.log.Info("Published", "codaVolume", request.CodaVolume, "target", request.Target)
	return &csipb.NodePublishVolumeResponse{}, nil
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

func statusOf(err error) error {
	code := codes.Internal
	switch {
	case errors.Is(err, publisher.ErrUnknownVolume):
		code = codes.NotFound
	case errors.Is(err, publisher.ErrTargetInUse):
		code = codes.AlreadyExists
	case errors.Is(err, publisher.ErrCannotMount):
		code = codes.Unavailable
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		code = codes.Aborted // Another call is at work on the target.
	}
	return status.Error(code, err.Error())
}
