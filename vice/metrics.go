package vice

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
	"github.com/kubecoda/kubecoda/vice/internal/service"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

const metricPrefix = "kubecoda_vice_"

// metrics reads a member's own state at each scrape, so it needs no quorum.
type metrics struct {
	replica *replica.Replica
	volumes *service.Service
	dir     string
	keys    *pki.Keyring // nil with plaintext
}

// Collect implements prometheus.Collector.
func (m metrics) Collect(out chan<- prometheus.Metric) {
	report := func(kind prometheus.ValueType, name, help string, value int64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc(metricPrefix+name, help, nil, labels), kind, float64(value))
	}
	gauge := func(name, help string, value int64) { report(prometheus.GaugeValue, name, help, value, nil) }
	flag := func(name, help string, set bool) {
		if set {
			gauge(name, help, 1)
		} else {
			gauge(name, help, 0)
		}
	}
	member := m.replica.Greeting()
	flag("has_quorum", "Whether the member hears a leader that has a majority.", !m.replica.CutOff())
	flag("is_leader", "Whether the member leads its group.", m.replica.Leads())
	flag("ready", "Whether the member votes and has caught up.", member.Ready)
	flag("disk_full", "Whether the member refuses new contents.", member.Full)
	gauge("disk_free_bytes", "Free room on the file system of the data directory.", member.FreeBytes)
	if stat := new(unix.Statfs_t); unix.Statfs(m.dir, stat) == nil {
		gauge("disk_size_bytes", "Size of the file system of the data directory.", int64(stat.Blocks)*stat.Bsize)
	}
	gauge("applied_index", "Index of the last entry of the log that the member has applied.", int64(member.Applied))
	gauge("lost_versions", "File versions that no member has whole.", member.Lost)
	report(prometheus.CounterValue, "commits_total", "Commits that the member has applied since it started.", m.replica.StateMachine().Commits(), nil)
	if m.keys != nil {
		if id, err := m.keys.Identity(); err == nil {
			gauge("certificate_expiry_timestamp_seconds", "When the member's certificate expires.", id.Expires.Unix())
		}
	}

	var states []protocol.Volume
	err := m.volumes.View(func(tx *kv.Tx) error {
		for v := range volume.All(tx) {
			states = append(states, v.State())
		}
		return nil
	})
	if err != nil {
		return // the member is being rebuilt, and is not ready
	}
	gauge("volumes", "Volumes, with snapshots and clones.", int64(len(states)))
	for _, state := range states {
		if labels := (prometheus.Labels{"volume": state.Name}); !state.ReadOnly {
			report(prometheus.GaugeValue, "open_conflicts", "Open conflict records of a volume.", state.Conflicts, labels)
			report(prometheus.GaugeValue, "volume_bytes", "Sum of the sizes of a volume's files.", state.Bytes, labels)
		}
	}
}

// Describe implements prometheus.Collector. The metrics come and go, so it names none.
func (metrics) Describe(chan<- *prometheus.Desc) {}

// serveMetrics answers over plain HTTP, which is all that kubelet's probes can speak.
func (s *Server) serveMetrics(address string, own ...prometheus.Collector) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("cannot serve metrics on %q: %w", address, err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(append(own, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))...)
	scrape := promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", scrape)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !s.replica.Greeting().Ready {
			http.Error(w, "the member does not vote, has no quorum or has yet to catch up", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n")
	})
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, MaxHeaderBytes: 16 << 10}
	go func() { _ = server.Serve(listener) }() // it ends with Shutdown
	// Shutdown waits for scrapes, which read the store.
	s.onClose(func() error { return server.Shutdown(context.Background()) })
	return nil
}
