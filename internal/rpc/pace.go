package rpc

import (
	"context"
	"errors"
	"strconv"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/traffic"
)

const (
	// serviceTrailer keeps a slow disk from being taken for a slow link.
	serviceTrailer = "coda-service"

	// A window holds callsPerWindow calls, and as many wait to take their places.
	callsPerWindow = 4
	// A call can be as large as one usual chunk on any link. Less would compress badly.
	leastCallBytes = 64 << 10
	// mostCallWire bounds a call's bytes on the wire, and so the memory of both ends.
	mostCallWire = 1 << 20
	// An ample link needs little in flight, and only the chunks of small files are bundled.
	ampleCallBytes   = 512 << 10
	ampleBundleBelow = 16 << 10
)

func tellService(ctx context.Context, service time.Duration) {
	_ = grpc.SetTrailer(ctx, metadata.Pairs(serviceTrailer, strconv.FormatInt(service.Microseconds(), 10))) // the client may have gone
}

func serviceOf(trailer metadata.MD) time.Duration {
	for _, text := range trailer.Get(serviceTrailer) {
		if micros, err := strconv.ParseUint(text, 10, 32); err == nil {
			return time.Duration(micros) * time.Microsecond
		}
	}
	return 0
}

// Pace implements content.Paced.
func (r remoteChunks) Pace(sending bool) content.Pace {
	pacer, direction := r.client.pacer, traffic.Down
	if pacer == nil {
		return content.PaceOf(nil, sending)
	}
	if sending {
		direction = traffic.Up
	}
	window, shrinkage := pacer.Window(direction)
	pace := content.Pace{
		CallBytes: int(min(max(window/callsPerWindow, leastCallBytes), int64(mostCallWire/shrinkage), content.MaxCallBytes)),
		Calls:     2 * callsPerWindow, BundleBelow: content.MaxChunk + 1,
	}
	if pacer.IsAmple(direction) {
		pace.CallBytes, pace.BundleBelow = min(pace.CallBytes, ampleCallBytes), ampleBundleBelow
		if !sending { // which has no sync of Vice's disk to share
			pace.CallBytes = min(pace.CallBytes, replyBytes)
		}
	}
	return pace
}

// transfer makes a call once the link has room for about bytes. plain is the
// bytes of files that they stand for, and call returns what they turned out to be.
func (c *Client) transfer(
	ctx context.Context, direction traffic.Direction, bytes, plain int64, call func(grpc.CallOption) (wire int64, err error),
) error {
	if c.pacer == nil {
		_, err := call(grpc.EmptyCallOption{})
		return err
	}
	admitted, err := c.pacer.Begin(ctx, direction, bytes)
	if err != nil {
		return protocol.Errorf(protocol.ErrUnavailable, "%v", err)
	}
	var trailer metadata.MD
	wire, err := call(grpc.Trailer(&trailer))
	switch {
	case err == nil:
		admitted.End(wire, plain, serviceOf(trailer))
	case errors.Is(err, protocol.ErrUnavailable):
		admitted.Fail()
	default:
		admitted.Leave()
	}
	return err
}

// ahead is for a question, indexes or a batch. They are few, and what follows waits for
// their answers, so they do not stand in line behind chunks.
func ahead(ctx context.Context) context.Context { return traffic.With(ctx, traffic.Miss) }

// bundler returns how to compress an upload. A call of the log that would only wait for
// the link spends that time on it. Large files do without, to take little memory.
func (c *Client) bundler(ctx context.Context) func([][]byte) []byte {
	if c.pacer == nil || traffic.ClassOf(ctx) != traffic.Log || c.pacer.IsAmple(traffic.Up) {
		return content.Bundle
	}
	return func(plains [][]byte) []byte {
		return content.BundleTightly(plains, func() bool { return c.pacer.IsBusy(traffic.Up) })
	}
}

// witness returns what to call once a call that is not paced has had its answer.
func (c *Client) witness() (answered func()) {
	began, before := time.Now(), c.Received()
	return func() {
		if c.pacer != nil {
			c.pacer.Witness(c.Received()-before, time.Since(began))
		}
	}
}

// plainBytes adds up the chunks of file bytes among refs.
func plainBytes(refs []content.Ref) (bytes int64) {
	for _, ref := range refs {
		if ref.Level == 0 {
			bytes += ref.Size
		}
	}
	return bytes
}

// paceBatches has a batch count as in flight, at about the size that it will shrink to.
func (c *Client) paceBatches(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	if batch, isBatch := request.(*vicepb.Batch); isBatch && c.pacer != nil {
		admitted, err := c.pacer.Begin(ahead(ctx), traffic.Up, int64(proto.Size(batch)/3))
		if err != nil {
			return toStatus(err)
		}
		defer admitted.Leave()
	}
	return invoke(ctx, method, request, reply, conn, options...)
}
