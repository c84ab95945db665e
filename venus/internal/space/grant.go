package space

import (
	"context"
	"sync"
	"syscall"
)

// Grant is room for what no program has asked for yet. It is safe for concurrent use.
type Grant struct {
	space *Space
	claim Claim

	mu   sync.Mutex
	left int64
}

// Grant makes room for bytes. It never waits, and evicts only what gives way to claim,
// and only if that is enough: otherwise it fails with ENOSPC.
func (s *Space) Grant(claim Claim, bytes int64) (*Grant, error) {
	g := s.EmptyGrant(claim)
	return g, g.grow(bytes)
}

// EmptyGrant returns a grant that makes room only as it is reserved.
func (s *Space) EmptyGrant(claim Claim) *Grant { return &Grant{space: s, claim: claim} }

func (g *Grant) grow(bytes int64) error {
	room, err := g.space.Affordable(g.claim, bytes)
	reserved := false
	if err == nil && bytes <= room {
		reserved, err = g.space.reserveNow(bytes, g.claim)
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

// maxHeadroom is enough for programs, however large the cache.
const maxHeadroom = 256 << 20

// Headroom is what grants leave to programs. Without it, a hoard that fills the
// cache would lose a file to each write and each miss, and fetch it again.
func (s *Space) Headroom() int64 {
	headroom, _ := s.divideFree()
	return headroom
}

// divideFree returns the headroom, and what grants can have without evicting. A disk that ends
// before the cache does may end within the guarantee, so they leave up to a quarter of it.
func (s *Space) divideFree() (headroom, grantable int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, onDisk := s.report()
	ofDisk := max(min((r.Used+s.reserved+onDisk)/4, s.limit/4, maxHeadroom), 0)
	headroom = min(s.limit/32, ofDisk)
	return headroom, min(r.Free-headroom, onDisk-ofDisk)
}

// Affordable returns the most that Grant would give, or at least enough.
func (s *Space) Affordable(claim Claim, enough int64) (bytes int64, err error) {
	if _, bytes = s.divideFree(); bytes >= enough {
		return bytes, nil
	}
	s.reviewQuota()
	if err := s.emptyTrash(); err != nil {
		return 0, err
	}
	donors, err := s.donors(claim)
	_, bytes = s.divideFree()
	return bytes + evictable(donors, enough-bytes), err
}
