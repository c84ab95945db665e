// Package probe answers kubelet's readiness and liveness probes.
package probe

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

// Check returns why a probe fails, or nil.
type Check func(context.Context) error

// Start serves /readyz and /healthz at address until stop is called. It serves nothing if address
// is empty or 0, and /healthz only if live is not nil.
func Start(ctx context.Context, address string, ready, live Check, log *slog.Logger) (stop func(), err error) {
	if address == "" || address == "0" {
		return func() {}, nil
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve the probes: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /readyz", answer(ready, log))
	if live != nil {
		mux.Handle("GET /healthz", answer(live, log))
	}
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }() // If it fails, so do the probes.
	return func() { _ = server.Close() }, nil
}

// answer also logs each new cause of a failure, since kubelet's Event has only the status code.
func answer(check Check, log *slog.Logger) http.HandlerFunc {
	var lastCause atomic.Value
	return func(w http.ResponseWriter, req *http.Request) {
		err := check(req.Context())
		if err == nil {
			lastCause.Store("")
			return
		}
		if lastCause.Swap(err.Error()) != err.Error() {
			log.Info("A probe fails", "path", req.URL.Path, "cause", err)
		}
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	}
}
