package space

import (
	"context"
	"sync"
	"syscall"

	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// Grant is room for what no program has asked for yet. It is safe for concurrent use.
type Grant struct {
	space *Space
	rank  priority.Rank

	mu   sync.Mutex
	left int64
}

// Grant makes room for bytes. It never waits, and evicts only what ranks below rank,
// and only if that is enough: otherwise it fails with ENOSPC.
func (s *Space) Grant(rank priority.Rank, bytes int64) (*Grant, error) {
	g := s.EmptyGrant(rank)
	return g, g.grow(bytes)
}

// EmptyGrant returns a grant that makes room only as it is reserved.
func (s *Space) EmptyGrant(rank priority.Rank) *Grant { return &Grant{space: s, rank: rank} }

func (g *Grant) grow(bytes int64) error {
	room, err := g.space.Affordable(g.rank, bytes)
	reserved := false
	if err == nil && bytes <= room {
		reserved, err = g.space.reserveNow(bytes, g.rank)
	}
	if reserved {
		g.left += bytes
	} else if err == nil {
		err = syscall.ENOSPC
	}
	return err
}

// Reserve is Space.Reserve out of the grant, which grows if it must.
func (g *Grant) Reserve(_ context.Context, bytes int64) (release func(), err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if bytes > g.left {
		if err := g.grow(bytes - g.left); err != nil {
			return nil, err
		}
	}
	g.left -= bytes
	return func() { g.space.release(bytes) }, nil
}

// Grow adds to the grant.
func (g *Grant) Grow(bytes int64) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.grow(bytes)
}

// Release gives back what has not been reserved.
func (g *Grant) Release() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.space.release(g.left)
	g.left = 0
}

// Headroom is what grants leave to programs. Without it, a hoard that fills the
// cache would lose a file to each write and each miss, and fetch it again.
func (s *Space) Headroom() int64 { return min(s.limit/32, 256<<20) }

// Affordable returns the most that Grant would give, or at least enough.
func (s *Space) Affordable(rank priority.Rank, enough int64) (bytes int64, err error) {
	if bytes = s.Report().Free - s.Headroom(); bytes >= enough {
		return bytes, nil
	}
	if err := s.emptyTrash(); err != nil {
		return 0, err
	}
	bytes = s.Report().Free - s.Headroom()
	scale := s.Scale()
	for _, t := range s.all() {
		bytes += t.BytesBelow(scale, rank)
	}
	return bytes, nil
}
