// Package follow keeps the names and attributes in a volume's cache coherent with Vice.
// It chooses callbacks, learns changes, validates a cache that is too far behind, and
// lists directories, from neighbours if need be. It fetches no contents.
package follow

import (
	"log/slog"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
)

// Config is what a Follower works with.
type Config struct {
	ID     tree.ID
	Meta   *metadata.Store
	Mount  *mountstate.Mount
	Remote *remote.Caller
	Logger *slog.Logger
}

// Follower follows one volume. It is safe for concurrent use.
type Follower struct {
	losses atomic.Uint64

	// RemoteChanged is raised when there may be something to fetch, or another callback to get.
	RemoteChanged notify.Signal
	// Hurried is raised when someone begins to wait for the hoard's switch.
	Hurried notify.Signal

	config Config
	meta   *metadata.Store

	// refreshing is held while changes are fetched and learnt, and guards validation. It is
	// a semaphore so that a caller can give up while the holder waits on a silent link.
	refreshing *semaphore.Weighted
	validation *validation

	// waiting counts those who wait for the switch, and hoardDirty is raised when it may have been made.
	waiting    atomic.Int64
	hoardDirty notify.Signal
	// position mirrors the totals, for callers that hold no lock.
	position atomic.Pointer[runs.Position]

	// The volume's lock guards these.
	belief coherence.Belief
	choice choice
}

// New returns a Follower that does not trust the cache yet.
func New(config Config) *Follower {
	f := &Follower{config: config, meta: config.Meta, refreshing: semaphore.NewWeighted(1)}
	f.belief.Stamp = f.meta.Totals().Stamp
	f.notePosition()
	f.meta.AfterCommit(func(effects cache.Effects) {
		f.notePosition()
		if effects.HoardDirty {
			f.hoardDirty.Raise()
		}
		if effects.Grown {
			f.belief.Grow()
			f.RemoteChanged.Raise()
		}
	})
	return f
}

// State returns the volume as Vice last reported it.
func (f *Follower) State() protocol.Volume {
	f.meta.RLock()
	defer f.meta.RUnlock()
	return f.meta.Totals().Volume
}
