package rpc

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// brokenStream carries one reply.
type brokenStream struct {
	grpc.ServerStream
	replies int
}

func (s *brokenStream) SendMsg(reply any) error {
	if s.replies++; s.replies > 1 {
		return protocol.ErrUnavailable
	}
	return s.ServerStream.SendMsg(reply)
}

// flapping makes a call on one new connection after another. Each carries one reply of a call.
func flapping[T any](t *testing.T, vice Served, between func(), call func(*Client) (T, error)) (_ T, connections int) {
	t.Helper()
	breaking := grpc.ChainStreamInterceptor(func(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
		return handler(server, &brokenStream{ServerStream: stream})
	})
	servers := listen(t, must(NewServer(vice, plaintext, openGuard(), openGates(), breaking)))
	var partials Partials
	for connections = 1; ; connections++ {
		client := must(DialPaced(t.Context(), servers, plaintext, nil, &partials))
		result, err := call(client)
		if _ = client.Close(); !errors.Is(err, protocol.ErrUnavailable) || connections > 100 {
			return must(result, err), connections
		}
		between()
	}
}

func manyDirs(n int) protocol.Batch {
	records := make([]tree.Record, n)
	for i := range records {
		records[i] = create(tree.Dir, tree.Root, fmt.Sprintf("%060d", i))
	}
	return batchOf(records...)
}

func TestLongOutcomeArrivesOverManyConnections(t *testing.T) {
	t.Parallel()
	vice, v := newVice(t)
	must(protocol.Commit(t.Context(), vice, v.ID, manyDirs(10_000)))
	twins := manyDirs(10_000)
	got, connections := flapping(t, vice, func() {}, func(c *Client) (protocol.Outcome, error) { return protocol.Commit(t.Context(), c, v.ID, twins) })
	if want := must(protocol.Commit(t.Context(), vice, v.ID, twins)); !cmp.Equal(got, want) || len(got.Redirects) != 10_000 || connections < 3 {
		t.Errorf("%d connections have brought %d redirects", connections, len(got.Redirects))
	}
}

func TestLongPageOfChangesArrivesOverManyConnections(t *testing.T) {
	t.Parallel()
	vice, v := newVice(t)
	batch := manyDirs(protocol.MaxBatchRecords - 100)
	must(vice.Reintegrate(t.Context(), v.ID, batch))
	// An object that has arrived changes again before the page is whole.
	chmod := func() {
		must(vice.Reintegrate(t.Context(), v.ID, batchOf(tree.Record{
			ID: mint.Next(), Op: tree.OpSet, Object: batch.Records[0].Object, Kind: tree.Dir, Attribute: tree.Mtime, Value: tree.Value{Number: 1},
		})))
	}
	got, connections := flapping(t, vice, chmod, func(c *Client) (protocol.Changes, error) { return c.Changes(t.Context(), v.ID, v.Stamp, 0) })
	if diff := cmp.Diff(must(vice.Changes(t.Context(), v.ID, v.Stamp, 0)), got); diff != "" || connections < 3 {
		t.Errorf("%d connections have brought another page:\n%.2000s", connections, diff)
	}
}

// follower passes batches on to its leader.
type follower struct {
	Served
	leader *Link
}

func (f follower) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	ctx, leader := f.leader.Relay(ctx)
	return leader.Reintegrate(ctx, id, batch)
}

func (f follower) CommitStaged(ctx context.Context, id tree.ID, staged protocol.Staged) (protocol.Outcome, []int, error) {
	ctx, leader := f.leader.Relay(ctx)
	return leader.CommitStaged(ctx, id, staged)
}

// upgradable says that it speaks revision 1, until it is upgraded.
type upgradable struct {
	server
	upgraded atomic.Bool
}

func (u *upgradable) Probe(ctx context.Context, request *vicepb.ProbeRequest) (*vicepb.ProbeReply, error) {
	if u.upgraded.Load() {
		return u.server.Probe(ctx, request)
	}
	return &vicepb.ProbeReply{Revision: 1}, nil
}

func TestOldServerIsSentNoBatchUntilItIsUpgraded(t *testing.T) {
	t.Parallel()
	for _, isRelayed := range []bool{false, true} {
		vice, v := newVice(t)
		old, listener := &upgradable{server: server{service: vice}}, grpc.NewServer()
		vicepb.RegisterViceServer(listener, old)
		servers := listen(t, listener)
		client := connect(t, servers, plaintext)
		if isRelayed {
			link := NewLink(servers[0], must(plaintext.Credentials()))
			t.Cleanup(func() { _ = link.Close() })
			client = serve(t, follower{vice, link})
		}
		batches := []protocol.Batch{batchOf(create(tree.File, tree.Root, "new")), manyDirs(5000)}
		for _, batch := range batches {
			_, err := protocol.Commit(t.Context(), client, v.ID, batch)
			wantError(t, err, protocol.ErrTooOld, servers[0]+" is too old to take this node's changes, and must be upgraded first")
		}
		if state := must(client.Volume(t.Context(), "v")); state.Stamp != v.Stamp {
			t.Errorf("the volume has become %+v", state)
		}
		// The batch of an old node has no revision, and passes.
		unchecked := protocol.Batch{ID: tree.NewMint().Next(), Node: "old", Records: []tree.Record{create(tree.File, tree.Root, "old")}}
		must(client.Reintegrate(t.Context(), v.ID, unchecked))

		old.upgraded.Store(true)
		for _, batch := range batches {
			must(protocol.Commit(t.Context(), client, v.ID, batch))
		}
		if state := must(client.Volume(t.Context(), "v")); state.Objects != 5003 {
			t.Errorf("after the upgrade the volume is %+v", state)
		}
	}
}
