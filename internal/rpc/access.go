package rpc

import (
	"context"
	"fmt"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// Revoke implements protocol.Revoker.
func (c *Client) Revoke(ctx context.Context, holder string) error {
	_, err := c.operations().Revoke(ctx, &vicepb.Holder{Name: holder})
	return fromStatus(err)
}

// Reinstate implements protocol.Revoker.
func (c *Client) Reinstate(ctx context.Context, holder string) error {
	_, err := c.operations().Reinstate(ctx, &vicepb.Holder{Name: holder})
	return fromStatus(err)
}

// Revocations implements protocol.Revoker.
func (c *Client) Revocations(ctx context.Context) (protocol.Revocations, error) {
	m, err := c.operations().ListRevocations(ctx, &vicepb.Empty{})
	if err != nil {
		return nil, fromStatus(err)
	}
	var d decoder
	all := d.revocations(m.GetAll())
	return all, d.err
}

func (s *operationsServer) Revoke(ctx context.Context, m *vicepb.Holder) (*vicepb.Empty, error) {
	return &vicepb.Empty{}, toStatus(s.operations.Revoke(ctx, m.GetName()))
}

func (s *operationsServer) Reinstate(ctx context.Context, m *vicepb.Holder) (*vicepb.Empty, error) {
	return &vicepb.Empty{}, toStatus(s.operations.Reinstate(ctx, m.GetName()))
}

func (s *operationsServer) ListRevocations(ctx context.Context, _ *vicepb.Empty) (*vicepb.Revocations, error) {
	all, err := s.operations.Revocations(ctx)
	return &vicepb.Revocations{All: each(all, encodeRevocation)}, toStatus(err)
}

func encodeRevocation(r protocol.Revocation) *vicepb.Revocation {
	return &vicepb.Revocation{Holder: r.Holder, Time: r.Time, Reinstated: r.Reinstated, BySite: r.BySite}
}

func (d *decoder) revocations(ms []*vicepb.Revocation) protocol.Revocations {
	if len(ms) > protocol.MaxRevocations {
		d.check(fmt.Errorf("a group has at most %d revocations", protocol.MaxRevocations))
		return nil
	}
	return each(ms, func(m *vicepb.Revocation) protocol.Revocation {
		d.check(protocol.CheckHolder(m.GetHolder()))
		return protocol.Revocation{Holder: m.GetHolder(), Time: m.GetTime(), Reinstated: m.GetReinstated(), BySite: m.GetBySite()}
	})
}

func encodeAccess(a protocol.Access) *vicepb.Access {
	if len(a.Nodes) == 0 && a.Others == "" {
		return nil
	}
	m := &vicepb.Access{Nodes: map[string]string{}, Others: string(a.Others)}
	for node, permission := range a.Nodes {
		m.Nodes[node] = string(permission)
	}
	return m
}

func decodeAccess(m *vicepb.Access) protocol.Access {
	a := protocol.Access{Others: protocol.Permission(m.GetOthers())}
	for node, permission := range m.GetNodes() {
		if a.Nodes == nil {
			a.Nodes = map[string]protocol.Permission{}
		}
		a.Nodes[node] = protocol.Permission(permission)
	}
	return a
}
