package rpc

import (
	"context"
	"strings"
	"time"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

var _ protocol.Operations = (*Client)(nil)

func (c *Client) operations() vicepb.OperationsClient { return vicepb.NewOperationsClient(c.conn) }

// CloneVolume implements protocol.Operations.
func (c *Client) CloneVolume(ctx context.Context, source, name string, readOnly bool) (protocol.Volume, error) {
	v, err := decodeVolume(c.operations().CloneVolume(ctx, &vicepb.CloneRequest{Source: source, Name: name, ReadOnly: readOnly}))
	return v, c.explain(ctx, source, err)
}

// HoldSnapshot implements protocol.Operations.
func (c *Client) HoldSnapshot(ctx context.Context, source, name string, hold time.Duration) (protocol.Volume, error) {
	request := &vicepb.CloneRequest{Source: source, Name: name, ReadOnly: true, HoldMillis: uint32(hold.Milliseconds())}
	v, err := decodeVolume(c.operations().CloneVolume(ctx, request))
	return v, c.explain(ctx, source, err)
}

// Group implements protocol.Operations.
func (c *Client) Group(ctx context.Context) (protocol.Group, error) {
	m, err := c.operations().GetGroup(ctx, &vicepb.Empty{})
	return protocol.Group{ID: m.GetId(), Leader: m.GetLeader(), Settled: m.GetSettled(), Members: each(m.GetMembers(), decodeMember)}, fromStatus(err)
}

// FoundGroup implements protocol.Operations.
func (c *Client) FoundGroup(ctx context.Context, members map[string]string) error {
	_, err := c.operations().FoundGroup(ctx, &vicepb.Addresses{ByName: members})
	return fromStatus(err)
}

// SetMembers implements protocol.Operations.
func (c *Client) SetMembers(ctx context.Context, members map[string]string) error {
	_, err := c.operations().SetMembers(ctx, &vicepb.Addresses{ByName: members})
	return fromStatus(err)
}

// HandOver implements protocol.Operations.
func (c *Client) HandOver(ctx context.Context, to string) error {
	_, err := c.operations().HandOver(ctx, &vicepb.HandOverRequest{To: to})
	return fromStatus(err)
}

// Scrub implements protocol.Operations.
func (c *Client) Scrub(ctx context.Context) (protocol.Scrub, error) {
	m, err := c.operations().Scrub(ctx, &vicepb.Empty{})
	return protocol.Scrub{Chunks: m.GetChunks(), Damaged: m.GetDamaged(), Lost: m.GetLost(), FreedBytes: m.GetFreedBytes()}, fromStatus(err)
}

// RegisterOperations makes s answer for operations.
func RegisterOperations(s *grpc.Server, operations protocol.Operations) {
	vicepb.RegisterOperationsServer(s, &operationsServer{operations: operations})
}

type operationsServer struct {
	vicepb.UnimplementedOperationsServer
	operations protocol.Operations
}

func (s *operationsServer) CloneVolume(ctx context.Context, m *vicepb.CloneRequest) (*vicepb.Volume, error) {
	if hold := time.Duration(m.GetHoldMillis()) * time.Millisecond; hold > 0 {
		return volumeReply(s.operations.HoldSnapshot(ctx, m.GetSource(), m.GetName(), hold))
	}
	return volumeReply(s.operations.CloneVolume(ctx, m.GetSource(), m.GetName(), m.GetReadOnly()))
}

func (s *operationsServer) GetGroup(ctx context.Context, _ *vicepb.Empty) (*vicepb.Group, error) {
	g, err := s.operations.Group(ctx)
	return &vicepb.Group{Id: g.ID, Leader: g.Leader, Settled: g.Settled, Members: each(g.Members, encodeMember)}, toStatus(err)
}

func (s *operationsServer) FoundGroup(ctx context.Context, m *vicepb.Addresses) (*vicepb.Empty, error) {
	return &vicepb.Empty{}, toStatus(s.operations.FoundGroup(ctx, m.GetByName()))
}

func (s *operationsServer) SetMembers(ctx context.Context, m *vicepb.Addresses) (*vicepb.Empty, error) {
	return &vicepb.Empty{}, toStatus(s.operations.SetMembers(ctx, m.GetByName()))
}

func (s *operationsServer) HandOver(ctx context.Context, m *vicepb.HandOverRequest) (*vicepb.Empty, error) {
	return &vicepb.Empty{}, toStatus(s.operations.HandOver(ctx, m.GetTo()))
}

func (s *operationsServer) Scrub(ctx context.Context, _ *vicepb.Empty) (*vicepb.ScrubReply, error) {
	r, err := s.operations.Scrub(ctx)
	return &vicepb.ScrubReply{Chunks: r.Chunks, Damaged: r.Damaged, Lost: r.Lost, FreedBytes: r.FreedBytes}, toStatus(err)
}

func encodeMember(m protocol.Member) *vicepb.Member {
	return &vicepb.Member{
		Name: m.Name, Address: m.Address, Role: string(m.Role), Reachable: m.Reachable, Ready: m.Ready,
		Applied: m.Applied, Complete: m.Complete, Lag: m.Lag, Lost: m.Lost,
		FreeBytes: m.FreeBytes, Full: m.Full, Problem: strings.ToValidUTF8(m.Problem, "?"),
	}
}

func decodeMember(m *vicepb.Member) protocol.Member {
	return protocol.Member{
		Name: m.GetName(), Address: m.GetAddress(), Role: protocol.Role(m.GetRole()), Reachable: m.GetReachable(), Ready: m.GetReady(),
		Applied: m.GetApplied(), Complete: m.GetComplete(), Lag: m.GetLag(), Lost: m.GetLost(),
		FreeBytes: m.GetFreeBytes(), Full: m.GetFull(), Problem: m.GetProblem(),
	}
}
