package csi

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	registrationpb "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const (
	// After a failed registration the wait for the next doubles, from the first to the last of these.
	firstRegistrationRetry = time.Second
	lastRegistrationRetry  = 16 * time.Second
	// verdictPatience is how long kubelet may take to say whether it has registered the plugin.
	verdictPatience = 2 * time.Minute
)

// registrar registers the plugin with kubelet.
type registrar struct {
	// socket is where kubelet looks for plugins, and endpoint where the plugin serves.
	socket, endpoint string
	log              *slog.Logger
	// verdict is kubelet's last, and nil until it has given one.
	verdict atomic.Pointer[registrationpb.RegistrationStatus]
}

// check returns why the plugin is not registered, or nil.
func (r *registrar) check(context.Context) error {
	switch verdict := r.verdict.Load(); {
	case verdict == nil:
		return fmt.Errorf("kubelet has not answered at %s; if that lasts, set the chart's node.kubeletDir to kubelet's --root-dir", r.socket)
	case !verdict.GetPluginRegistered():
		return fmt.Errorf("kubelet has not registered the plugin: %s", verdict.GetError())
	}
	return nil
}

// run keeps the plugin registered with kubelet until ctx ends. Before Kubernetes 1.36, kubelet
// tries only once for each socket, and that fails if the plugin or the API server is not up yet.
// So each failure is followed by a new socket.
func (r *registrar) run(ctx context.Context) error {
	for pause := firstRegistrationRetry; ctx.Err() == nil; pause = min(2*pause, lastRegistrationRetry) {
		listener, err := listen(ctx, r.socket)
		if err != nil {
			return err
		}
		attempt, end := context.WithCancel(ctx)
		service := registrationService{registrar: r, retryAfter: pause, retry: time.AfterFunc(verdictPatience, end)}
		server := grpc.NewServer()
		registrationpb.RegisterRegistrationServer(server, service)
		err = serve(attempt, server, listener)
		service.retry.Stop()
		end()
		if err != nil {
			return err
		}
	}
	return nil
}

// registrationService tells kubelet where the CSI services are.
type registrationService struct {
	registrationpb.UnimplementedRegistrationServer
	*registrar

	// retry replaces the socket. It is stopped while the plugin is registered.
	retry      *time.Timer
	retryAfter time.Duration
}

func (s registrationService) GetInfo(context.Context, *registrationpb.InfoRequest) (*registrationpb.PluginInfo, error) {
	return &registrationpb.PluginInfo{
		Type:              registrationpb.CSIPlugin,
		Name:              v1alpha1.DriverName,
		Endpoint:          s.endpoint,
		SupportedVersions: []string{"1.0.0"},
	}, nil
}

func (s registrationService) NotifyRegistrationStatus(_ context.Context, status *registrationpb.RegistrationStatus) (*registrationpb.RegistrationStatusResponse, error) {
	s.verdict.Store(status)
	if status.GetPluginRegistered() {
		s.retry.Stop()
		s.log.Info("Registered with kubelet")
	} else {
		s.retry.Reset(s.retryAfter)
		s.log.Warn("kubelet has not registered the plugin; will ask again", "error", status.GetError())
	}
	return &registrationpb.RegistrationStatusResponse{}, nil
}
