package peers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// MaxPeers bounds the neighbours of a volume, since each is asked about every chunk.
const MaxPeers = 64

// lendTimeout bounds the transfer of a listing.
const lendTimeout = 5 * time.Second

// Check refuses what cannot be a list of neighbours.
func Check(addresses []string) error {
	if len(addresses) > MaxPeers {
		return fmt.Errorf("%d peers are more than the %d allowed", len(addresses), MaxPeers)
	}
	for _, address := range addresses {
		if rpc.CheckServers([]string{address}) != nil {
			return fmt.Errorf("%q is not a peer's address; write it as HOST:PORT, such as 10.0.4.8:7244", address)
		}
	}
	return nil
}

// Cache is what a node has of a volume.
type Cache interface {
	// State is the volume as Vice last reported it.
	State() protocol.Volume
	// Lists reports which of refs the cache seems to have.
	Lists(refs []content.Ref) ([]bool, error)
	// Find returns chunks. Those that the cache lacks have no bytes.
	Find(refs []content.Ref) ([]content.Chunk, error)
	Lend(dir tree.ID) (listing protocol.Listing, isKnown bool, err error)
}

// Group is a node and its neighbours, for one volume. It implements
// remote.Neighbours, and is safe for concurrent use.
type Group struct {
	site   *Site
	volume tree.ID
	fence  rpc.Fence
	door   *door
	board  board
	// received counts the bytes of files that neighbours have given.
	received atomic.Int64

	mu    sync.Mutex
	cache Cache // nil until Join and after leave
	peers map[string]*peer
}

// Group returns the group of a volume whose connections security protects.
func (s *Site) Group(volume tree.ID, security func() rpc.Security) *Group {
	g := &Group{site: s, volume: volume, peers: map[string]*peer{}, board: board{rank: s.rank, isServed: s.listener != nil}}
	g.fence = rpc.Fence{Security: security, Admit: func(who pki.Identity) error {
		cache, err := g.shared()
		if err != nil {
			return protocol.Denied(who)
		}
		return cache.State().MayRead(who)
	}}
	return g
}

// Join makes the group work with cache, until leave is called.
func (g *Group) Join(cache Cache) (leave func()) {
	g.mu.Lock()
	g.cache = cache
	g.mu.Unlock()
	stop := g.site.serve(g)
	return func() {
		g.mu.Lock()
		g.cache = nil
		g.mu.Unlock()
		stop()
		g.SetPeers(nil)
	}
}

var errNotShared = protocol.Errorf(protocol.ErrUnavailable, "the volume is not shared with peers")

// shared returns the cache if the volume is shared.
func (g *Group) shared() (Cache, error) {
	g.mu.Lock()
	cache := g.cache
	g.mu.Unlock()
	if cache == nil || cache.State().Settings.NoPeerFetch {
		return nil, errNotShared
	}
	return cache, nil
}

// SetPeers gives the addresses of the neighbours, which Check has passed. They may
// include this node's own.
func (g *Group) SetPeers(addresses []string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for address, p := range g.peers {
		if !slices.Contains(addresses, address) {
			p.close()
			delete(g.peers, address)
		}
	}
	for _, address := range addresses {
		if g.peers[address] == nil {
			g.peers[address] = &peer{group: g, address: address}
		}
	}
}

func (g *Group) all() []*peer {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Values(g.peers))
}

// live returns the neighbours that are worth asking. It gives those that were down
// a moment to show that they are back.
func (g *Group) live(ctx context.Context) (live []contact) {
	peers := g.all()
	if len(peers) == 0 {
		return nil
	}
	if _, err := g.shared(); err != nil {
		return nil
	}
	for _, p := range peers {
		p.callIfDue()
	}
	for _, p := range peers {
		if c, isUp := p.contact(ctx); isUp {
			live = append(live, c)
		}
	}
	return live
}

// Report returns how many neighbours answered when last asked, and the bytes of
// files that neighbours have given.
func (g *Group) Report() (answering int, received int64) {
	for _, p := range g.all() {
		if p.isUp() {
			answering++
		}
	}
	return answering, g.received.Load()
}

// Before implements remote.Neighbours.
func (g *Group) Before(vice content.Source) content.Source { return source{g, vice} }

var errNobody = protocol.Errorf(protocol.ErrUnavailable, "no peer can help")

// Without implements remote.Neighbours.
func (g *Group) Without(ctx context.Context, call func(context.Context, protocol.Service) error) error {
	if len(g.live(ctx)) == 0 {
		return errNobody
	}
	return call(ctx, rpc.Unreachable())
}

// List implements remote.Neighbours.
func (g *Group) List(ctx context.Context, dir tree.ID) (protocol.Listing, error) {
	var (
		mu     sync.Mutex
		best   *protocol.Listing
		asking sync.WaitGroup
	)
	for _, c := range g.live(ctx) {
		asking.Go(func() {
			if _, err := c.offer(ctx, nil); err != nil { // a dead one must not cost lendTimeout
				return
			}
			callCtx, cancel := context.WithTimeout(ctx, lendTimeout)
			defer cancel()
			listing, err := c.Lend(callCtx, dir)
			if err != nil && !errors.Is(err, content.ErrMissing) {
				c.blame(ctx, err)
			}
			mu.Lock()
			defer mu.Unlock()
			if err == nil && (best == nil || listing.Stamp > best.Stamp) {
				best = &listing
			}
		})
	}
	if asking.Wait(); best == nil {
		return protocol.Listing{}, errNobody
	}
	return *best, nil
}
