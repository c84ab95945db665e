package rpc

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// shareRevision is the first revision of the protocol that has Share.
const shareRevision = 2

// Share implements protocol.Service. It sends each message without waiting for an answer to the last.
func (c *Client) Share(ctx context.Context, volume tree.ID, from <-chan delegation.NodeMessage, tell func(delegation.ViceMessage)) error {
	// An older server would tell a node that it may not make this call, not that it is unknown.
	if err := c.Require(ctx, shareRevision); errors.Is(err, protocol.ErrTooOld) {
		return protocol.Errorf(protocol.ErrTooOld, "the Vice server at %s is too old to lend delegations, and must be upgraded", c.server)
	} else if err != nil {
		return err
	}
	// The call begins only with its first message, as the server gives it a turn to be read in.
	var first *vicepb.NodeMessage
	select {
	case m, isOpen := <-from:
		if !isOpen {
			return nil
		}
		first = encodeNodeMessage(m)
		first.Volume = volume[:]
	case <-ctx.Done():
		return fromStatus(toStatus(ctx.Err()))
	}

	var sender sync.WaitGroup
	defer sender.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.vice.Share(ctx)
	if err != nil {
		return fromStatus(err)
	}
	var saidGoodbye atomic.Bool
	sender.Go(func() {
		if sendAll(ctx, stream, first, from) {
			saidGoodbye.Store(true)
			_ = stream.CloseSend() // Recv reports any failure
		}
	})
	for {
		reply, err := stream.Recv()
		switch {
		case errors.Is(err, io.EOF) && saidGoodbye.Load():
			return nil
		case errors.Is(err, io.EOF):
			return protocol.Errorf(protocol.ErrUnavailable, "%s ended the stream of delegations", c.server)
		case err != nil:
			return fromStatus(err)
		}
		var d decoder
		m := d.viceMessage(reply)
		if d.err != nil {
			return d.err
		}
		tell(m)
	}
}

// sendAll sends first and then the rest. It reports whether it got to their end.
func sendAll(ctx context.Context, stream vicepb.Vice_ShareClient, first *vicepb.NodeMessage, rest <-chan delegation.NodeMessage) bool {
	for next := first; stream.Send(next) == nil; {
		select {
		case m, isOpen := <-rest:
			if !isOpen {
				return true
			}
			next = encodeNodeMessage(m)
		case <-ctx.Done():
			return false
		}
	}
	return false
}

func (s *server) Share(stream grpc.BidiStreamingServer[vicepb.NodeMessage, vicepb.ViceMessage]) error {
	first, err := stream.Recv()
	if errors.Is(err, io.EOF) {
		return nil
	} else if err != nil {
		return err
	}
	var d decoder
	volume := d.id(first.GetVolume())
	if d.err != nil {
		return toStatus(d.err)
	}
	ctx, fail := context.WithCancelCause(stream.Context())
	defer fail(nil)
	from := make(chan delegation.NodeMessage)
	// Only the end of this handler interrupts Recv, so the handler cannot wait for the goroutine.
	go func() {
		if err := receiveAll(ctx, stream, first, from); err != nil {
			fail(err)
			return
		}
		close(from)
	}()
	err = s.service.Share(ctx, volume, from, func(m delegation.ViceMessage) {
		if err := stream.Send(encodeViceMessage(m)); err != nil {
			fail(fromStatus(err))
		}
	})
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return toStatus(err)
}

// receiveAll passes on first and the messages after it. It returns nil only for a goodbye.
func receiveAll(ctx context.Context, stream vicepb.Vice_ShareServer, first *vicepb.NodeMessage, to chan<- delegation.NodeMessage) (err error) {
	for next := first; err == nil; next, err = stream.Recv() {
		var d decoder
		m := d.nodeMessage(next)
		if d.err != nil {
			return d.err
		}
		select {
		case to <- m:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return fromStatus(err)
}
