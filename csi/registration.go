package csi

import (
	"context"
	"log/slog"

	registrationpb "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// registrationService tells kubelet where the CSI services are.
type registrationService struct {
	registrationpb.UnimplementedRegistrationServer

	endpoint string
	log      *slog.Logger
}

func (s registrationService) GetInfo(context.Context, *registrationpb.InfoRequest) (*registrationpb.PluginInfo, error) {
	return &registrationpb.PluginInfo{
		Type:              registrationpb.CSIPlugin,
		Name:              v1alpha1.DriverName,
		Endpoint:          s.endpoint,
		SupportedVersions: []string{"1.0.0"},
	}, nil
}

// NotifyRegistrationStatus only logs a failure. kubelet tries again by itself,
// and exiting would break the mounts of an offline node.
func (s registrationService) NotifyRegistrationStatus(_ context.Context, status *registrationpb.RegistrationStatus) (*registrationpb.RegistrationStatusResponse, error) {
	if status.GetPluginRegistered() {
		s.log.Info("Registered with kubelet")
	} else {
		s.log.Warn("kubelet has not registered the plugin yet", "error", status.GetError())
	}
	return &registrationpb.RegistrationStatusResponse{}, nil
}
