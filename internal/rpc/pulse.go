package rpc

import (
	"context"
	"time"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// minPulse is the shortest interval between pulses.
const minPulse = 100 * time.Millisecond

// Pulse has the server give a sign of life at every interval, and calls heard for
// each, until ctx ends or the connection does. That costs far less than probing,
// and needs no request to get past a queue of uploads.
func (c *Client) Pulse(ctx context.Context, interval time.Duration, heard func()) error {
	request := &vicepb.PulseRequest{IntervalMillis: uint32(min(interval, time.Hour).Milliseconds())}
	return c.callbackEnded(receive(ctx, c.vice.Pulse, request, func(_ *decoder, m *vicepb.ProbeReply) {
		c.cutOff.Store(m.GetCutOff())
		heard()
	}))
}

// Received returns the number of bytes that have arrived on the connection.
func (c *Client) Received() int64 { return c.received.Load() }

func (s *server) Pulse(m *vicepb.PulseRequest, stream grpc.ServerStreamingServer[vicepb.ProbeReply]) error {
	ctx := stream.Context()
	for ticks := time.Tick(max(time.Duration(m.GetIntervalMillis())*time.Millisecond, minPulse)); ; {
		reply, err := s.Probe(ctx, nil)
		if err == nil {
			err = stream.Send(reply)
		}
		if err != nil {
			return err
		}
		select {
		case <-ticks:
		case <-ctx.Done():
			return toStatus(ctx.Err())
		}
	}
}
