package peers

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
)

var (
	volume = tree.ID{1}
	plain  = []byte("the chunk")
	ref    = content.LeafOf(plain)
)

// node is a member of a site, whose cache has at most the one chunk.
type node struct {
	*Group
	address string
	// gives is what it hands out as the chunk.
	gives []byte
	state atomic.Pointer[protocol.Volume]
	asked atomic.Int64
}

func start(t *testing.T, security rpc.Security, gives []byte) *node {
	site, err := Listen("127.0.0.1:0", slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	n := &node{Group: site.Group(volume, func() rpc.Security { return security }), address: site.listener.Addr().String(), gives: gives}
	n.state.Store(&protocol.Volume{ID: volume, Name: "v"})
	leave := n.Join(n)
	t.Cleanup(func() {
		leave()
		_ = site.Close()
	})
	return n
}

func (n *node) State() protocol.Volume { return *n.state.Load() }

func (n *node) Lists(refs []content.Ref) ([]bool, error) {
	n.asked.Add(int64(len(refs)))
	return slices.Repeat([]bool{n.gives != nil}, len(refs)), nil
}

func (n *node) Find(refs []content.Ref) (chunks []content.Chunk, _ error) {
	for _, ref := range refs {
		if chunks = append(chunks, content.Chunk{Ref: ref}); len(n.gives) > 0 {
			chunks[len(chunks)-1] = content.Loose(ref, n.gives)
		}
	}
	return chunks, nil
}

func (n *node) Lend(tree.ID) (protocol.Listing, bool, error) { return protocol.Listing{}, true, nil }

// meet returns once the peers have answered or refused, however long that takes.
func (n *node) meet(addresses ...string) {
	n.SetPeers(addresses)
	for _, p := range n.all() {
		p.callIfDue()
		p.mu.Lock()
		calling := p.calling
		p.mu.Unlock()
		if calling != nil {
			<-calling
		}
	}
}

// vice has every chunk, as its size in zeros or else as plain, and counts those that it gives.
type vice struct{ given atomic.Int64 }

func (v *vice) Get(_ context.Context, refs []content.Ref) (chunks []content.Chunk, _ error) {
	v.given.Add(int64(len(refs)))
	for _, r := range refs {
		if chunks = append(chunks, content.Loose(r, make([]byte, r.Size))); r == ref {
			chunks[len(chunks)-1] = content.Loose(r, plain)
		}
	}
	return chunks, nil
}

// fetches reports whether a neighbour has served the chunk. It must be right either way.
func (n *node) fetches(t *testing.T) (fromNeighbour bool) {
	t.Helper()
	var far vice
	got, err := content.ReadAll(traffic.With(t.Context(), traffic.Hoard), n.Before(&far), ref)
	if err != nil || string(got) != string(plain) {
		t.Errorf("the fetch gave %q and %v", got, err)
	}
	return far.given.Load() == 0
}

var insecure = rpc.Security{Insecure: true}

func TestOnlyNodesThatMayReadShare(t *testing.T) {
	ca := pkitest.New(t)
	as := func(ca pkitest.CA, role pki.Role, name string, volumes ...string) rpc.Security {
		return rpc.Security{TLSDir: ca.Dir(role, name, volumes...)}
	}
	holder, restricted := as(ca, pki.Node, "holder"), protocol.Settings{Access: protocol.Access{Nodes: map[string]protocol.Permission{"other": protocol.NoAccess}}}
	for name, c := range map[string]struct {
		other   rpc.Security
		state   protocol.Volume
		allowed bool
	}{
		"a node of the volume": {other: as(ca, pki.Node, "other", "v"), allowed: true},
		"a node of another":    {other: as(ca, pki.Node, "other", "w")},
		"a node of another CA": {other: as(pkitest.New(t), pki.Node, "other")},
		"no node":              {other: as(ca, pki.Member, "other")},
		"plaintext":            {other: insecure},
		"no access":            {other: as(ca, pki.Node, "other"), state: protocol.Volume{Settings: restricted}},
		"revoked":              {other: as(ca, pki.Node, "other"), state: protocol.Volume{Revoked: protocol.Revocations{{Holder: "other"}}}},
		"peerFetch=false":      {other: as(ca, pki.Node, "other"), state: protocol.Volume{Settings: protocol.Settings{NoPeerFetch: true}}},
	} {
		// Only the one node knows better, first as the one that is asked and then as the one that asks.
		c.state.Name = "v"
		giver, taker := start(t, holder, plain), start(t, c.other, nil)
		giver.state.Store(&c.state)
		taker.meet(giver.address)
		if _, err := taker.List(t.Context(), tree.Root); taker.fetches(t) != c.allowed || (err == nil) != c.allowed {
			t.Errorf("%s is served, or not, wrongly; its listing gave %v", name, err)
		}
		giver, taker = start(t, c.other, plain), start(t, holder, nil)
		taker.state.Store(&c.state)
		taker.meet(giver.address)
		if taker.fetches(t) != c.allowed || (giver.asked.Load() > 0) != c.allowed {
			t.Errorf("%s is asked, or not, wrongly", name)
		}
	}
}

func TestRevocationEndsOpenConnections(t *testing.T) {
	ca := pkitest.New(t)
	for _, revoked := range []string{"giver", "taker"} {
		giver, taker := start(t, rpc.Security{TLSDir: ca.Dir(pki.Node, "giver")}, plain), start(t, rpc.Security{TLSDir: ca.Dir(pki.Node, "taker")}, nil)
		if taker.meet(giver.address); !taker.fetches(t) {
			t.Fatal("the neighbour does not serve")
		}
		map[string]*node{"giver": taker, "taker": giver}[revoked].state.Store(&protocol.Volume{Name: "v", Revoked: protocol.Revocations{{Holder: revoked}}})
		if taker.fetches(t) {
			t.Errorf("the %s is still dealt with", revoked)
		}
	}
}

func TestBadPeersCostNoWrongBytes(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	liar, boaster, n := start(t, insecure, []byte("the trash")), start(t, insecure, []byte{}), start(t, insecure, nil)
	n.meet(liar.address, boaster.address, n.address)
	n.SetPeers([]string{liar.address, boaster.address, n.address, silent.Addr().String()})
	for range 2 {
		if n.fetches(t) {
			t.Error("Vice was not asked")
		}
	}
	if answering, received := n.Report(); answering != 1 || received != 0 {
		t.Errorf("%d peers count as answering, and have given %d bytes", answering, received)
	}
}

func TestPromisesThatAreNotKeptEndTheWait(t *testing.T) {
	t.Parallel()
	stuck, n := start(t, insecure, nil), start(t, insecure, nil)
	stuck.board.decide(stuck.board.post([]content.Ref{ref})[0], false, false)
	n.meet(stuck.address)
	ctx, cancel := context.WithTimeout(t.Context(), hoardPatience/2)
	defer cancel()
	if got, err := content.ReadAll(ctx, n.Before(new(vice)), ref); err != nil || string(got) != string(plain) {
		t.Errorf("the fetch gave %q and %v", got, err)
	}
}

func TestNodesThatWantTheSameChunksFetchEachOnce(t *testing.T) {
	var (
		nodes     []*node
		addresses []string
		refs      []content.Ref
		far       vice
		fetching  sync.WaitGroup
	)
	for range 5 {
		n := start(t, insecure, nil)
		nodes, addresses = append(nodes, n), append(addresses, n.address)
	}
	for size := range 100 {
		refs = append(refs, content.LeafOf(make([]byte, size+1)))
	}
	for _, n := range nodes {
		n.meet(addresses...)
	}
	ctx, cancel := context.WithTimeout(traffic.With(t.Context(), traffic.Hoard), 2*time.Minute)
	defer cancel()
	for i, n := range nodes {
		fetching.Go(func() {
			for run := range slices.Chunk(refs, 1+i) {
				chunks, err := n.Before(&far).Get(ctx, run)
				for _, chunk := range chunks {
					_, damage := chunk.Unpack()
					err = errors.Join(err, damage)
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	if fetching.Wait(); far.given.Load() != int64(len(refs)) {
		t.Errorf("Vice gave %d chunks for %d", far.given.Load(), len(refs))
	}
}
