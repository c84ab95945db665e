package csi

import (
	"context"
	"errors"
	"math"
	"net/http"
	"path"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
)

// nodeMetrics are those of the plugin and of its Venus.
type nodeMetrics struct {
	registry *prometheus.Registry
	calls    *prometheus.CounterVec
}

func newNodeMetrics(p *plugin) nodeMetrics {
	m := nodeMetrics{prometheus.NewRegistry(), prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "kubecoda_csi_calls_total", Help: "Calls from kubelet, by method and gRPC code.",
	}, []string{"method", "code"})}
	m.registry.MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		p.venus.Metrics(), m.calls,
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "kubecoda_csi_published_volumes", Help: "CodaVolumes that pods on this node have.",
		}, func() float64 { return float64(len(p.publisher.Uses())) }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "kubecoda_csi_certificate_expiry_timestamp_seconds", Help: "When the first of this node's certificates expires; +Inf if it has none.",
		}, func() float64 {
			if expiry := p.enroller.Expiry(); !expiry.IsZero() {
				return float64(expiry.Unix())
			}
			return math.Inf(1)
		}),
	)
	return m
}

func (m nodeMetrics) count(ctx context.Context, request any, call *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	answer, err := handle(ctx, request)
	m.calls.WithLabelValues(path.Base(call.FullMethod), status.Code(err).String()).Inc()
	return answer, err
}

// serve returns once ctx has ended, or at once without an address.
func (m nodeMetrics) serve(ctx context.Context, address string) error {
	if address == "" {
		return nil
	}
	mux := http.NewServeMux()
	// A volume that hangs can hold only so many scrapes.
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	server := &http.Server{Addr: address, Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.ListenAndServe(); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
