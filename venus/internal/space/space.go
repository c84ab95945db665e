// Package space shares the cache among a node's volumes. Bytes, objects and the
// disk's free space bound it, and what has the lowest priority makes room. The first
// three quarters of the cache that the hoards take are guaranteed, and never do.
package space

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// Tenant is a volume in the cache. Space calls it with no lock of the tenant's held.
type Tenant interface {
	// Usage returns what it has in the cache.
	Usage() Usage
	// Holding returns the disk space of its hoarded copies.
	Holding() (priority.Holding, error)
	// Lowest returns the rank of the victim that is worth least.
	Lowest(priority.Victims) (rank priority.Rank, has bool)
	// Evictable returns what Evict could free, or at least enough.
	Evictable(victims priority.Victims, enough int64) int64
	// Evict drops victims, lowest first, until it has freed bytes. If they are not
	// hoarded it frees up to spare more.
	Evict(victims priority.Victims, bytes, spare int64) error
	// EmptyTrash deletes the blobs that nothing uses.
	EmptyTrash() error
	// Listings returns the directories whose entries it could do without, and counts the
	// entries of its hoarded directories by their priority.
	Listings(priority.Scale) (sheddable []Listing, hoarded map[int]int64, err error)
	// IsConnected reports whether it could fetch again what is evicted.
	IsConnected() bool
	// IsDraining reports whether unsent copies are about to become evictable.
	IsDraining() bool
	// Urge says that a program is waiting for that.
	Urge()
}

// Usage is what a tenant has in the cache.
type Usage struct {
	// UnsentBytes are those of its Bytes that cannot be evicted, and HoardedBytes those in its Holding.
	Bytes, UnsentBytes, HoardedBytes int64
	Objects                          int64
}

// Space is safe for concurrent use.
type Space struct {
	// MaxObjects and Policy may be changed before the first use.
	MaxObjects int64
	Policy     priority.Policy
	// Changed must be raised when a tenant frees space or stops draining.
	Changed notify.Signal

	limit int64
	uses  atomic.Uint64

	evicting, shedding sync.Mutex

	mu       sync.Mutex
	disk     disk
	tenants  []Tenant
	reserved int64
	// promised is what the disk was to have left, as of the last reservation.
	promised int64
}

// New returns the space of a cache in dir that may hold limit bytes.
func New(dir string, limit int64) *Space {
	return &Space{MaxObjects: control.DefaultCacheObjects, Policy: priority.Default, disk: disk{dir: dir}, limit: limit}
}

// KeepFree has the cache take its disk for full when only percent of that is free.
func (s *Space) KeepFree(percent int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.disk.keepFree = int64(percent)
}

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

// Limit returns the most bytes that the cache may hold.
func (s *Space) Limit() int64 { return s.limit }

// Use counts a use of the cache, and returns its number.
func (s *Space) Use() uint64 { return s.uses.Add(1) }

// Scale returns how objects rank now.
func (s *Space) Scale() priority.Scale { return priority.Scale{Policy: s.Policy, Now: s.uses.Load()} }

// Report is the state of the cache.
type Report struct {
	Limit, Used int64
	// Free can be filled at once, and at most Room after evicting all that may be.
	Free, Room          int64
	Objects, MaxObjects int64
}

// Report returns the state of the cache.
func (s *Space) Report() Report {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, _ := s.report()
	return r
}

// report also returns the room on the disk once all reservations have been used.
func (s *Space) report() (r Report, onDisk int64) {
	r = Report{Limit: s.limit, MaxObjects: s.MaxObjects}
	var sent, hoarded int64
	for _, t := range s.tenants {
		usage := t.Usage()
		r.Used += usage.Bytes
		r.Objects += usage.Objects
		sent += usage.Bytes - usage.UnsentBytes
		hoarded += usage.HoardedBytes
	}
	r.Free = s.limit - r.Used - s.reserved
	onDisk = s.limit
	if available, isKnown := s.disk.available(r.Used); isKnown {
		// What a download has written so far is gone from the disk, and still reserved.
		onDisk = max(available-s.reserved, min(available, s.promised))
	}
	r.Free = min(r.Free, onDisk)
	r.Room = r.Free + sent - min(hoarded, s.guaranteed())
	return r, onDisk
}
