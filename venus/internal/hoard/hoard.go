package hoard

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
	"github.com/kubecoda/kubecoda/venus/internal/space"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	// gather is the least time between two looks at what has changed.
	gather = 100 * time.Millisecond
	// firstRetry is the least time after which what has failed is tried again.
	firstRetry = time.Second
	// DefaultGrace is the usual Config.Grace.
	DefaultGrace = 5 * time.Second
)

// Config is what a Hoard works with.
type Config struct {
	Volume *volume.Volume
	Uplink remote.Uplink
	Space  *space.Space
	// Interval is the longest time between walks.
	Interval time.Duration
	// Grace is how long a hoarded path that another node has taken away stays, in case
	// something takes its place.
	Grace  time.Duration
	Logger *slog.Logger
}

// Hoard is the hoard of one volume. It is safe for concurrent use.
type Hoard struct {
	Config

	// walking is held by the walk under way, and guards shedAfter.
	walking chan struct{}
	// shedAfter is when it pays to look again for listings that give way to a hoard priority.
	shedAfter map[int]time.Time

	// asked counts the calls of Walk that are under way.
	asked atomic.Int64

	// mu is taken before the volume's lock.
	mu sync.Mutex
	// book is nil until it has been read from the store.
	book *book
	// short holds the priorities at which the last walk ran out of room.
	short    map[int]bool
	failures map[tree.ID]failure
	progress progress
}

// New returns the hoard of a volume. Run makes it work.
func New(config Config) *Hoard {
	return &Hoard{Config: config, walking: make(chan struct{}, 1), shedAfter: map[int]time.Time{}, failures: map[tree.ID]failure{}}
}

// read runs a transaction that changes neither the cache nor the book. The caller holds h.mu.
func (h *Hoard) read(read func(*cache.Cache, *book) error) error {
	return h.transact(h.Volume.Inspect, read)
}

// write runs a transaction that may change both. The caller holds h.mu.
func (h *Hoard) write(write func(*cache.Cache, *book) error) error {
	return h.transact(h.Volume.Amend, write)
}

func (h *Hoard) transact(run func(func(*cache.Cache) error) error, use func(*cache.Cache, *book) error) error {
	err := run(func(c *cache.Cache) error {
		if h.book == nil {
			h.book = readBook(c)
		}
		return use(c, h.book)
	})
	if err != nil {
		h.book = nil // it may be ahead of the store
	}
	return err
}

// Run walks whenever there may be something to do, until ctx ends.
func (h *Hoard) Run(ctx context.Context) {
	for last := ""; ctx.Err() == nil; {
		hoardDirty, freed, heard := h.Volume.HoardDirty.Next(), h.Space.Changed.Next(), h.Volume.Follower.RemoteChanged.Next()
		hurried := h.Volume.Follower.Hurried.Next()
		err := h.walk(ctx)
		if err != nil && ctx.Err() == nil && !errors.Is(err, protocol.ErrUnavailable) && err.Error() != last {
			last = err.Error()
			h.Logger.Warn("a hoard walk failed", "error", err)
		}
		rested := time.After(gather)
		wait, isShort := h.outlook()
		if !isShort {
			freed = nil
		}
		if err == nil {
			heard = nil
		} else if h.Uplink.IsConnected() {
			wait = firstRetry
		}
		select {
		case <-hoardDirty:
		case <-hurried:
		case <-freed:
		case <-heard:
		case <-time.After(wait):
		case <-ctx.Done():
		}
		select {
		case <-rested:
		case <-ctx.Done():
		}
	}
}

// outlook says how soon a walk is due if nothing happens, and whether more room would help.
func (h *Hoard) outlook() (wait time.Duration, isShort bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	wait = h.Interval
	if h.Space.HasTooManyObjects() {
		wait = min(wait, firstRetry)
	}
	for _, f := range h.failures {
		wait = min(wait, max(time.Until(f.retry), firstRetry))
	}
	if left, isWaiting := h.graceLeft(); isWaiting && h.Uplink.IsConnected() {
		wait = min(wait, left)
	}
	return wait, len(h.short) > 0
}

// Walk returns once the cache holds all of the hoard that it can for now; Report
// says how much that is. What has failed before is tried again at once.
func (h *Hoard) Walk(ctx context.Context) error {
	h.mu.Lock()
	clear(h.failures)
	h.mu.Unlock()
	defer h.Volume.HoardDirty.Raise() // what it leaves is for Run
	h.asked.Add(1)
	defer h.asked.Add(-1)
	var err error
	if !h.Volume.Follower.Belief().IsValid() {
		err = h.Uplink.Do(ctx, h.Volume.Follower.Check)
	}
	if err == nil || errors.Is(err, protocol.ErrUnavailable) {
		err = h.walk(ctx)
	}
	if err != nil && !errors.Is(err, protocol.ErrUnavailable) {
		return err
	}
	return h.Volume.Mount.Settle(ctx)
}
