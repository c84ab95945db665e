package csi

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"k8s.io/client-go/rest"

	"github.com/kubecoda/kubecoda/csi/internal/controller"
	"github.com/kubecoda/kubecoda/internal/probe"
)

// ControllerConfig configures the controller, which serves claims and snapshots.
type ControllerConfig struct {
	// Kubernetes reaches the API server.
	Kubernetes *rest.Config
	// Namespace is the operator's. It holds the CodaVolumes that are made for claims.
	Namespace string
	// Socket is the path that the sidecars dial.
	Socket string
	// ProbeAddress, unless empty, is where /readyz and /healthz are served.
	ProbeAddress string
}

// RunController serves the CSI sidecars until ctx ends.
func RunController(ctx context.Context, cfg ControllerConfig) error {
	if cfg.Namespace == "" || cfg.Socket == "" {
		return errors.New("the controller needs a namespace and a socket")
	}
	service, err := controller.New(cfg.Kubernetes, cfg.Namespace)
	if err != nil {
		return fmt.Errorf("start the controller: %w", err)
	}
	answers := func(ctx context.Context) error { return callProbe(ctx, cfg.Socket) }
	stopProbes, err := probe.Start(ctx, cfg.ProbeAddress, answers, answers, slog.Default())
	if err != nil {
		return err
	}
	defer stopProbes()
	listener, err := listen(ctx, cfg.Socket)
	if err != nil {
		return err
	}
	server := grpc.NewServer()
	csipb.RegisterIdentityServer(server, identityService{})
	csipb.RegisterControllerServer(server, service)
	return serve(ctx, server, listener)
}
