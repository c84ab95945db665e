// Package space shares the cache's size among a node's volumes, and makes room
// by evicting the least recently used copies that Vice has too.
package space

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/venus/internal/signal"
)

// Tenant is a volume with containers in the cache. Space calls it with no lock
// of the tenant's held.
type Tenant interface {
	// Usage returns the bytes of all its containers, and of those that cannot be evicted.
	Usage() (total, unsent int64)
	// Oldest returns when its least recently used evictable copy was used.
	Oldest() (used uint64, has bool)
	// Evict drops copies, oldest first, until it has freed bytes or has dropped
	// those used up to upTo.
	Evict(bytes int64, upTo uint64) error
	// EmptyTrash deletes the containers that nothing uses.
	EmptyTrash() error
	// IsDraining reports whether unsent copies are about to become evictable.
	IsDraining() bool
	// Urge says that a program is waiting for that.
	Urge()
}

// Space is safe for concurrent use.
type Space struct {
	// Changed must be raised when a tenant frees space or stops draining.
	Changed signal.Signal

	dir   string
	limit int64
	uses  atomic.Uint64

	evicting sync.Mutex

	mu       sync.Mutex
	tenants  []Tenant
	reserved int64
}

// New returns the space of a cache in dir that may hold limit bytes.
func New(dir string, limit int64) *Space { return &Space{dir: dir, limit: limit} }

// Join adds a tenant whose last use was lastUsed, until leave is called.
func (s *Space) Join(t Tenant, lastUsed uint64) (leave func()) {
	s.uses.Add(lastUsed - min(lastUsed, s.uses.Load()))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tenants = append(slices.Clip(s.tenants), t)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.tenants = slices.DeleteFunc(slices.Clone(s.tenants), func(other Tenant) bool { return other == t })
	}
}

func (s *Space) all() []Tenant {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tenants
}

// IsDraining reports whether any tenant is.
func (s *Space) IsDraining() bool { return slices.ContainsFunc(s.all(), Tenant.IsDraining) }

// Use returns a number above all earlier ones, to order copies by their last use.
func (s *Space) Use() uint64 { return s.uses.Add(1) }

// Report is the state of the cache.
type Report struct {
	Limit, Used int64
	// Free can be filled at once, and Room after evicting all that may be.
	Free, Room int64
}

// Report returns the state of the cache.
func (s *Space) Report() Report {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.report()
}

func (s *Space) report() Report {
	r := Report{Limit: s.limit}
	var evictable int64
	for _, t := range s.tenants {
		total, unsent := t.Usage()
		r.Used += total
		evictable += total - unsent
	}
	r.Free = s.limit - r.Used
	// The store cannot work on a full disk, so containers leave it a margin.
	var disk unix.Statfs_t
	if unix.Statfs(s.dir, &disk) == nil {
		margin := min(max(int64(disk.Blocks)*disk.Bsize/8, 16<<20), 256<<20)
		r.Free = min(r.Free, int64(disk.Bavail)*disk.Bsize-margin)
	}
	r.Free -= s.reserved
	r.Room = r.Free + evictable
	return r
}

// Reserve makes room for bytes more, and keeps it until release is called: by
// then a tenant must count what was used. While unsent data is draining it waits
// for that; with no room in sight it fails with ENOSPC.
func (s *Space) Reserve(ctx context.Context, bytes int64) (release func(), err error) {
	if bytes > s.limit {
		return nil, syscall.ENOSPC
	}
	for {
		changed := s.Changed.Next()
		draining := s.IsDraining()
		if reserved, err := s.reserveNow(bytes); err != nil {
			return nil, err
		} else if reserved {
			return func() { s.release(bytes) }, nil
		}
		if !draining {
			return nil, syscall.ENOSPC
		}
		for _, t := range s.all() {
			t.Urge()
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Trim evicts until the cache is within its size, or nothing more can go.
func (s *Space) Trim() error {
	_, err := s.reserveNow(0)
	return err
}

func (s *Space) release(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reserved -= bytes
}

// take reserves bytes, or says how many more must be freed.
func (s *Space) take(bytes int64) (short int64, hopeless bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.report()
	if bytes <= r.Free {
		s.reserved += bytes
	}
	return bytes - r.Free, bytes > 0 && bytes > r.Room
}

func (s *Space) reserveNow(bytes int64) (reserved bool, err error) {
	if short, _ := s.take(bytes); short <= 0 {
		return true, nil
	}
	s.evicting.Lock()
	defer s.evicting.Unlock()
	for {
		for _, t := range s.all() {
			if err := t.EmptyTrash(); err != nil {
				return false, err
			}
		}
		short, hopeless := s.take(bytes)
		if short <= 0 || hopeless {
			return short <= 0, nil
		}
		victim, upTo := s.leastRecent()
		if victim == nil {
			return false, nil
		}
		// Each eviction syncs the store, so free a little more than is needed.
		if err := victim.Evict(short+min(s.limit/64, 64<<20), upTo); err != nil {
			return false, err
		}
	}
}

// leastRecent returns the tenant with the oldest copy, and when the oldest of
// any other was used.
func (s *Space) leastRecent() (victim Tenant, upTo uint64) {
	oldest := ^uint64(0)
	upTo = oldest
	for _, t := range s.all() {
		switch used, has := t.Oldest(); {
		case has && used < oldest:
			victim, oldest, upTo = t, used, oldest
		case has:
			upTo = min(upTo, used)
		}
	}
	return victim, upTo
}
