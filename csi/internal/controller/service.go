package controller

import (
	"context"
	"errors"
	"slices"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/bind"
)

type service struct {
	csipb.UnimplementedControllerServer

	api       client.Client
	namespace string
}

// New returns the service, which keeps the CodaVolumes that it makes in namespace.
func New(kubernetes *rest.Config, namespace string) (csipb.ControllerServer, error) {
	scheme := runtime.NewScheme()
	if err := errors.Join(corev1.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return nil, err
	}
	api, err := client.New(kubernetes, client.Options{Scheme: scheme, FieldOwner: manager})
	return &service{api: api, namespace: namespace}, err
}

func (*service) ControllerGetCapabilities(context.Context, *csipb.ControllerGetCapabilitiesRequest) (*csipb.ControllerGetCapabilitiesResponse, error) {
	response := new(csipb.ControllerGetCapabilitiesResponse)
	for _, call := range []csipb.ControllerServiceCapability_RPC_Type{
		csipb.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME,
		csipb.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT,
		csipb.ControllerServiceCapability_RPC_CLONE_VOLUME,
		csipb.ControllerServiceCapability_RPC_EXPAND_VOLUME,
		csipb.ControllerServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		response.Capabilities = append(response.Capabilities, &csipb.ControllerServiceCapability{
			Type: &csipb.ControllerServiceCapability_Rpc{Rpc: &csipb.ControllerServiceCapability_RPC{Type: call}},
		})
	}
	return response, nil
}

func (s *service) ValidateVolumeCapabilities(ctx context.Context, req *csipb.ValidateVolumeCapabilitiesRequest) (*csipb.ValidateVolumeCapabilitiesResponse, error) {
	capabilities := req.GetVolumeCapabilities()
	if req.GetVolumeId() == "" || len(capabilities) == 0 {
		return nil, status.Error(codes.InvalidArgument, "the volume id or the capabilities are missing")
	}
	volume, err := s.find(ctx, req.GetVolumeId())
	if err != nil {
		return nil, err
	}
	if err := checkCapabilities(capabilities...); err != nil {
		return &csipb.ValidateVolumeCapabilitiesResponse{Message: status.Convert(err).Message()}, nil
	}
	if volume.Spec.Snapshot && slices.ContainsFunc(capabilities, writes) {
		return &csipb.ValidateVolumeCapabilitiesResponse{Message: "a snapshot cannot be written to"}, nil
	}
	return &csipb.ValidateVolumeCapabilitiesResponse{
		Confirmed: &csipb.ValidateVolumeCapabilitiesResponse_Confirmed{VolumeCapabilities: capabilities},
	}, nil
}

// checkCapabilities accepts a file system in any access mode, with options that a node will accept.
func checkCapabilities(capabilities ...*csipb.VolumeCapability) error {
	if len(capabilities) == 0 {
		return status.Error(codes.InvalidArgument, "the volume capabilities are missing")
	}
	for _, c := range capabilities {
		switch {
		case c.GetBlock() != nil:
			return status.Error(codes.InvalidArgument, "a CodaVolume is a file system: volumeMode Block is not possible; use Filesystem")
		case c.GetMount() == nil || c.GetAccessMode().GetMode() == csipb.VolumeCapability_AccessMode_UNKNOWN:
			return status.Error(codes.InvalidArgument, "a volume capability is incomplete")
		}
		if _, err := bind.ParseOptions(c.GetMount().GetMountFlags()); err != nil {
			return status.Error(codes.InvalidArgument, err.Error())
		}
	}
	return nil
}
