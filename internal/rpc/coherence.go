package rpc

import (
	"context"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// WatchFiles implements protocol.Service.
func (c *Client) WatchFiles(ctx context.Context, volume tree.ID, since uint64, objects []tree.ID, tell func(protocol.Break)) error {
	states := c.states(volume)
	request := &vicepb.WatchFilesRequest{Volume: volume[:], Since: since, Objects: each(objects, encodeID), KnownRules: states.digest}
	return c.callbackEnded(receive(ctx, c.vice.WatchFiles, request, func(d *decoder, m *vicepb.Break) {
		b := protocol.Break{Notice: coherence.Notice{Since: m.GetSince(), Quiet: m.GetQuiet(), Stamp: m.GetStamp()}, Volume: states.decode(d, m.GetVolume())}
		if d.err == nil {
			tell(b)
		}
	}))
}

// callbackEnded makes an error of a callback's end, which is never a success.
func (c *Client) callbackEnded(err error) error {
	if err == nil {
		return protocol.Errorf(protocol.ErrUnavailable, "%s ended the callback", c.server)
	}
	return err
}

func (s *server) WatchFiles(m *vicepb.WatchFilesRequest, stream grpc.ServerStreamingServer[vicepb.Break]) error {
	var d decoder
	volume, objects := d.id(m.GetVolume()), each(m.GetObjects(), d.id)
	if m.Objects = nil; d.err != nil { // the message lives as long as the callback
		return toStatus(d.err)
	}
	known := rules{digest: m.GetKnownRules()}
	return toStatus(s.service.WatchFiles(stream.Context(), volume, m.GetSince(), objects, func(b protocol.Break) {
		// A failure also ends the stream's context.
		_ = stream.Send(&vicepb.Break{Since: b.Since, Quiet: b.Quiet, Stamp: b.Stamp, Volume: known.encode(b.Volume)})
	}))
}

func encodeLock(l protocol.Lock) *vicepb.Lock {
	return &vicepb.Lock{Start: l.Start, End: l.End, Exclusive: l.Exclusive, Flock: l.Flock}
}

func decodeLock(m *vicepb.Lock) protocol.Lock {
	return protocol.Lock{Start: m.GetStart(), End: m.GetEnd(), Exclusive: m.GetExclusive(), Flock: m.GetFlock()}
}

// Lease implements protocol.Service.
func (c *Client) Lease(ctx context.Context, volume tree.ID, l protocol.Lease) (protocol.Grant, error) {
	m, err := c.vice.Lease(ctx, &vicepb.LeaseRequest{
		Volume: volume[:], File: l.File[:], Request: l.Request[:], Locks: each(l.Locks, encodeLock), Holding: l.Holding, Test: l.Test, Node: l.Node,
	})
	grant := protocol.Grant{Expired: m.GetExpired(), Stamp: m.GetStamp(), Holder: m.GetHolder(), IsAlone: m.GetIsAlone()}
	if m.GetBlocker() != nil {
		grant.Blocker = new(decodeLock(m.GetBlocker()))
	}
	return grant, fromStatus(err)
}

func (s *server) Lease(ctx context.Context, m *vicepb.LeaseRequest) (*vicepb.Grant, error) {
	var d decoder
	volume, lease := d.id(m.GetVolume()), protocol.Lease{
		File: d.id(m.GetFile()), Request: d.id(m.GetRequest()), Locks: each(m.GetLocks(), decodeLock), Holding: m.GetHolding(), Test: m.GetTest(),
		Node: m.GetNode(),
	}
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	grant, err := s.service.Lease(ctx, volume, lease)
	reply := &vicepb.Grant{Expired: grant.Expired, Stamp: grant.Stamp, Holder: grant.Holder, IsAlone: grant.IsAlone}
	if grant.Blocker != nil {
		reply.Blocker = encodeLock(*grant.Blocker)
	}
	return reply, toStatus(err)
}
