package rpc

import (
	"context"

	"google.golang.org/grpc/metadata"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// holderHeader carries protocol.Holder.
const holderHeader = "coda-holder-bin"

func sendHolder(ctx context.Context) context.Context {
	holder := protocol.Holder(ctx)
	if holder.IsZero() {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, holderHeader, string(holder[:]))
}

// receiveHolder returns the context of a call with the holder that its header names, if any.
func receiveHolder(ctx context.Context, header metadata.MD) context.Context {
	values := header.Get(holderHeader)
	if len(values) == 0 || len(values[0]) != len(tree.ID{}) {
		return ctx
	}
	return protocol.WithHolder(ctx, tree.ID([]byte(values[0])))
}

// Reserve implements protocol.Reserver.
func (c *Client) Reserve(ctx context.Context, volume tree.ID, r protocol.ReserveRequest) (protocol.Reservations, error) {
	m, err := c.vice.Reserve(ctx, &vicepb.ReserveRequest{
		Volume: volume[:], Holder: r.Holder[:], Sequence: r.Sequence, Node: r.Node, Claims: r.Claims, Preempt: encodeID(r.Preempt),
	})
	if err != nil {
		return protocol.Reservations{}, fromStatus(err)
	}
	var d decoder
	answer := protocol.Reservations{Sequence: m.GetSequence(), Claims: map[string]protocol.Reservation{}}
	for claim, held := range m.GetClaims() {
		d.check(protocol.CheckName("node", held.GetNode()))
		answer.Claims[claim] = protocol.Reservation{Holder: d.id(held.GetHolder()), Node: held.GetNode(), IsWanted: held.GetIsWanted()}
	}
	return answer, d.err
}

func (s *server) Reserve(ctx context.Context, m *vicepb.ReserveRequest) (*vicepb.Reservations, error) {
	var d decoder
	volume, request := d.id(m.GetVolume()), protocol.ReserveRequest{
		Holder: d.id(m.GetHolder()), Sequence: m.GetSequence(), Node: m.GetNode(), Claims: m.GetClaims(), Preempt: d.id(m.GetPreempt()),
	}
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	answer, err := s.service.Reserve(ctx, volume, request)
	reply := &vicepb.Reservations{Sequence: answer.Sequence, Claims: map[string]*vicepb.Reservations_Reservation{}}
	for claim, held := range answer.Claims {
		reply.Claims[claim] = &vicepb.Reservations_Reservation{Holder: encodeID(held.Holder), Node: held.Node, IsWanted: held.IsWanted}
	}
	return reply, toStatus(err)
}

// KeepAside implements protocol.Reserver.
func (c *Client) KeepAside(ctx context.Context, volume, holder tree.ID, hasChanges bool) (protocol.KeptVolume, error) {
	m, err := c.vice.KeepAside(ctx, &vicepb.KeepAsideRequest{Volume: volume[:], Holder: holder[:], HasChanges: hasChanges})
	if err != nil {
		return protocol.KeptVolume{}, fromStatus(err)
	}
	var d decoder
	kept := protocol.KeptVolume{ID: d.id(m.GetId()), Name: m.GetName()}
	if !kept.ID.IsZero() {
		d.check(protocol.CheckName("volume", kept.Name))
	}
	return kept, d.err
}

func (s *server) KeepAside(ctx context.Context, m *vicepb.KeepAsideRequest) (*vicepb.KeptVolume, error) {
	var d decoder
	volume, holder := d.id(m.GetVolume()), d.id(m.GetHolder())
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	kept, err := s.service.KeepAside(ctx, volume, holder, m.GetHasChanges())
	return &vicepb.KeptVolume{Id: encodeID(kept.ID), Name: kept.Name}, toStatus(err)
}
