package rpc

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/traffic"
)

// DialMeasured is Dial for a command that moves much data over a link that may be slow. pacer
// fits the calls to the link, so a broken connection loses little. Give each connection the same one.
func DialMeasured(ctx context.Context, servers []string, security Security, pacer *traffic.Pacer) (*Client, error) {
	client, err := DialPaced(ctx, servers, security, pacer, new(Partials))
	if err != nil {
		return nil, err
	}
	go client.watch()
	began := time.Now()
	if err := client.Probe(ctx); err != nil {
		_ = client.Close() // it is broken already
		return nil, err
	}
	pacer.SetRoundTrip(time.Since(began))
	return client, nil
}
