package follow

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Position returns the newest state of the volume that the node has heard of. Every call to
// Vice must present it. It takes no lock.
func (f *Follower) Position() runs.Position { return *f.position.Load() }

func (f *Follower) notePosition() {
	state := &f.meta.Totals().Volume
	if now, last := (runs.Position{Run: state.Run, Stamp: state.Stamp}), f.position.Load(); last == nil || *last != now {
		f.position.Store(new(now))
	}
}

// Fork returns the loss of commits at Vice that the node has yet to get over, if any.
func (f *Follower) Fork() cache.Fork {
	f.meta.RLock()
	defer f.meta.RUnlock()
	return f.meta.Totals().Fork
}

// isAt reports whether the cache has all changes up to stamp, which is not 0.
func (f *Follower) isAt(stamp uint64) bool {
	return stamp != 0 && f.Stamp() >= stamp && !f.Fork().IsUnvalidated
}

// Rejoin has change move the cache to Vice's history. The node forgets the stamps that it was waiting for.
func (f *Follower) Rejoin(ctx context.Context, change func(*cache.Cache)) error {
	if err := f.refreshing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer f.refreshing.Release(1)
	f.validation = nil
	return f.believe(func(c *cache.Cache, belief *coherence.Belief) {
		change(c)
		*belief = coherence.Belief{Stamp: c.Totals.Stamp}
	})
}

// errBehind is for a Vice that reports an earlier state than the node has seen. One of release 1 does not notice that itself.
func errBehind(state protocol.Volume, seen uint64) error {
	return protocol.Errorf(protocol.ErrForked, "Vice has gone back in time: it has volume %q at version %d, and this node has seen %d", state.Name, state.Stamp, seen)
}
