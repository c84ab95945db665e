package vice

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// secure refuses a certificate that could never be a member's. One that has
// expired may yet be replaced, so the server starts.
func secure(config Config) (rpc.Security, error) {
	keys, err := rpc.Security{TLSDir: config.TLSDir, Insecure: config.Insecure}.Keys()
	if err != nil || keys == nil {
		return rpc.Security{Insecure: true}, err
	}
	id, err := keys.Identity()
	if err == nil && id.Role != pki.Member {
		err = fmt.Errorf("the certificate has the role %s; make a server's with `coda pki issue member NAME`", id.Role)
	}
	if err != nil {
		return rpc.Security{}, fmt.Errorf("--tls-dir %q: %w", config.TLSDir, err)
	}
	if err := keys.Check(); err != nil {
		config.Logger.Warn("nobody can connect until the certificate is replaced", "error", err)
	}
	return rpc.Security{Keyring: keys}, nil
}

// refusals counts whom the server turns away, and logs as many as cannot flood the log.
type refusals struct {
	*prometheus.CounterVec
	certificate, denied prometheus.Counter
	logger              *slog.Logger
	logged              *rate.Limiter
}

func newRefusals(logger *slog.Logger) refusals {
	counters := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: metricPrefix + "refusals_total", Help: "Connections and calls that were refused for their certificate, or denied.",
	}, []string{"reason"})
	return refusals{counters, counters.WithLabelValues("certificate"), counters.WithLabelValues("denied"), logger, rate.NewLimiter(rate.Every(6*time.Second), 20)}
}

func (r refusals) note(from string, err error) {
	if errors.Is(err, protocol.ErrDenied) {
		r.denied.Inc()
	} else {
		r.certificate.Inc()
	}
	if r.logged.Allow() {
		r.logger.Warn("refused a client", "address", from, "error", err)
	}
}
