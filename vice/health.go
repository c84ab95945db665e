package vice

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
)

// livenessService is serving for as long as the process is. The service
// without a name is serving while the member is ready.
const livenessService = "liveness"

type healthServer struct {
	*health.Server
	ready func() bool
}

func registerHealth(server *grpc.Server, ready func() bool) healthServer {
	h := healthServer{health.NewServer(), ready}
	h.SetServingStatus(livenessService, grpc_health_v1.HealthCheckResponse_SERVING)
	h.update()
	grpc_health_v1.RegisterHealthServer(server, h)
	return h
}

func (h healthServer) update() {
	status := grpc_health_v1.HealthCheckResponse_NOT_SERVING
	if h.ready() {
		status = grpc_health_v1.HealthCheckResponse_SERVING
	}
	h.SetServingStatus("", status)
}

func (h healthServer) run(ctx context.Context) {
	for ticks := time.Tick(200 * time.Millisecond); ; h.update() {
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}
