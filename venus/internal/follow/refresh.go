package follow

import (
	"context"
	"sync"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Stamp returns the version up to which Vice's changes have been learnt.
func (f *Follower) Stamp() uint64 { return f.Belief().Stamp }

// Belief returns what the node believes about its cache.
func (f *Follower) Belief() coherence.Belief {
	f.meta.RLock()
	defer f.meta.RUnlock()
	return f.belief
}

// newestSeen is the version below which no server may answer this node.
func (f *Follower) newestSeen() uint64 {
	belief := f.Belief()
	return max(belief.Stamp, belief.Heard)
}

// believe commits what the node has learnt from Vice, together with its stamp.
func (f *Follower) believe(learn func(*cache.Cache, *coherence.Belief)) error {
	f.meta.Lock()
	defer f.meta.Unlock()
	belief := f.belief
	err := f.meta.Update(func(c *cache.Cache) error {
		c.Watch()
		learn(c, &f.belief)
		f.belief.Expect(c.Totals.Switch.Latest) // the hoard cannot switch before the node is there
		c.SetStamp(f.belief.Stamp)
		return nil
	})
	if err != nil {
		f.belief = belief
		return err
	}
	f.RemoteChanged.Raise()
	return nil
}

// Losses returns the last protocol.Volume.Losses that Vice has told of. RemoteChanged is raised after each.
func (f *Follower) Losses() uint64 { return f.losses.Load() }

func (f *Follower) noteState(c *cache.Cache, state protocol.Volume) {
	f.losses.Store(state.Losses)
	c.NoteState(state)
}

// Refresh learns Vice's changes, at least up to stamp. A stamp of 0 always asks.
func (f *Follower) Refresh(ctx context.Context, vice protocol.Service, stamp uint64) error {
	if f.isAt(stamp) {
		return nil
	}
	if err := f.refreshing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer f.refreshing.Release(1)
	if f.isAt(stamp) {
		return nil
	}
	return f.catchUp(ctx, vice, stamp, listings{})
}

// fetchedUpTo returns the stamp after which the changes have yet to be fetched.
func (f *Follower) fetchedUpTo() uint64 {
	f.meta.RLock()
	defer f.meta.RUnlock()
	return max(f.belief.Stamp, f.meta.Totals().Staged)
}

// catchUp fetches pages of changes until it has the last, and the node is at stamp or
// further. The listings enter the cache with that page. The caller holds f.refreshing.
func (f *Follower) catchUp(ctx context.Context, vice protocol.Service, stamp uint64, l listings) error {
	since := f.fetchedUpTo()
	if len(l.all) > 0 {
		since = min(since, l.stamp())
	}
	for {
		page, err := vice.Changes(ctx, f.config.ID, since, max(stamp, f.newestSeen()))
		if err != nil {
			return err
		}
		if stamp == 0 {
			stamp = page.Volume.Stamp
		}
		isLearnt, err := f.takePage(ctx, vice, since, page, l)
		if err != nil || isLearnt && f.Stamp() >= stamp {
			return err
		}
		if isLearnt {
			l = listings{}
		}
		since = min(page.Stamp, f.fetchedUpTo())
	}
}

// takePage takes in the page of the changes after since. Programs see nothing of it until
// the last page has come, which it reports, for only then is every commit whole.
func (f *Follower) takePage(ctx context.Context, vice protocol.Service, since uint64, page protocol.Changes, l listings) (isLearnt bool, err error) {
	if since < page.Volume.Horizon || f.Fork().IsUnvalidated {
		page.Stamp = page.Volume.Stamp
		return true, f.validate(ctx, vice, page, l)
	}
	f.validation = nil
	err = f.believe(func(c *cache.Cache, belief *coherence.Belief) {
		f.noteState(c, page.Volume)
		belief.Expect(page.Volume.Stamp)
		switch {
		case since > max(belief.Stamp, c.Totals.Staged): // a listing has taken the node back
		case page.Stamp < page.Volume.Stamp:
			f.choice.Wasted += c.Stage(page.Objects, page.Stamp, l.concerns())
		default:
			changed := c.Unstage(page.Objects)
			l.fill(c, belief)
			f.choice.Wasted += c.Learn(changed)
			belief.Learn(belief.Stamp, page.Stamp)
			isLearnt = true
		}
	})
	return isLearnt, err
}

// Anticipate asks for the changes that a batch is about to make, so that they come
// with its outcome and not a round trip later. Call end when the batch is done with.
func (f *Follower) Anticipate(ctx context.Context, vice protocol.Service) (end func()) {
	far, isFar := vice.(protocol.Expecter)
	if !isFar || !f.refreshing.TryAcquire(1) {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var asking sync.WaitGroup
	asking.Go(func() {
		defer f.refreshing.Release(1)
		since := f.fetchedUpTo()
		if page, err := far.NextChanges(ctx, f.config.ID, since, f.newestSeen()); err == nil && page.Stamp > since {
			_, _ = f.takePage(ctx, vice, since, page, listings{}) // the outcome of the batch has it asked for again
		}
	})
	return func() {
		cancel()
		asking.Wait()
	}
}

// Check learns every commit made before the call.
func (f *Follower) Check(ctx context.Context, vice protocol.Service) error {
	known := f.State()
	state, err := protocol.Current(ctx, vice, known)
	if err != nil {
		return err
	}
	if state.Stamp < known.Stamp {
		return errBehind(state, known.Stamp)
	}
	return f.Refresh(ctx, vice, state.Stamp)
}

// CatchUp returns once programs here see every commit made before the call.
func (f *Follower) CatchUp(ctx context.Context, vice protocol.Service) error {
	if err := f.Check(ctx, vice); err != nil {
		return err
	}
	return f.Show(ctx)
}

// Validate is Check and AwaitSwitch if the volume validates on open, which it reports.
// If Vice cannot be reached the cache serves.
func (f *Follower) Validate(ctx context.Context) (validates bool) {
	if validates = f.meta.Settings().Coherence == protocol.ValidateOnOpen; validates {
		err := f.config.Remote.Uplink.Do(ctx, func(ctx context.Context, vice protocol.Service) error {
			if err := f.Check(ctx, vice); err != nil {
				return err
			}
			return f.AwaitSwitch(ctx)
		})
		if err != nil {
			f.config.Logger.Debug("cannot validate the cache", "error", err)
		}
	}
	return validates
}
