package follow

import (
	"context"
	"sync"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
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
		c.SetStamp(f.belief.Stamp)
		return nil
	})
	if err != nil {
		f.belief = belief
		return err
	}
	f.Doubted.Raise()
	return nil
}

func noteState(c *cache.Cache, state protocol.Volume) {
	if state.Stamp >= c.Totals.Volume.Stamp {
		c.Totals.Volume = state
	}
}

// Refresh learns Vice's changes, at least up to stamp. A stamp of 0 always asks.
func (f *Follower) Refresh(ctx context.Context, vice protocol.Service, stamp uint64) error {
	if stamp != 0 && f.Stamp() >= stamp {
		return nil
	}
	f.refreshing.Lock()
	defer f.refreshing.Unlock()
	for since := f.Stamp(); stamp == 0 || since < stamp; since = f.Stamp() {
		page, err := vice.Changes(ctx, f.config.ID, since, max(stamp, f.newestSeen()))
		if err == nil {
			err = f.learn(ctx, vice, since, page)
		}
		if err != nil {
			return err
		}
		if stamp == 0 {
			stamp = page.Volume.Stamp
		}
	}
	return nil
}

func (f *Follower) learn(ctx context.Context, vice protocol.Service, since uint64, page protocol.Changes) error {
	validates := since < page.Volume.Horizon
	if validates {
		if err := f.revalidate(ctx, vice, since, page.Stamp); err != nil {
			if !remote.IsCutShort(ctx, err) {
				f.validation = nil
			}
			return err
		}
	}
	f.validation = nil
	return f.believe(func(c *cache.Cache, belief *coherence.Belief) {
		f.choice.Wasted += c.Learn(page.Objects)
		noteState(c, page.Volume)
		if validates {
			belief.EndValidation(since)
		} else {
			belief.Learn(since, page.Stamp)
		}
		belief.Expect(page.Volume.Stamp)
	})
}

// Anticipate asks for the changes that a batch is about to make, so that they come
// with its outcome and not a round trip later. Call end when the batch is done with.
func (f *Follower) Anticipate(ctx context.Context, vice protocol.Service) (end func()) {
	far, isFar := vice.(protocol.Expecter)
	if !isFar || !f.refreshing.TryLock() {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var asking sync.WaitGroup
	asking.Go(func() {
		defer f.refreshing.Unlock()
		since := f.Stamp()
		if page, err := far.NextChanges(ctx, f.config.ID, since, f.newestSeen()); err == nil && page.Stamp > since {
			_ = f.learn(ctx, vice, since, page) // the outcome of the batch has it asked for again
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
	state, err := vice.Volume(ctx, known.Name)
	if err != nil {
		return err
	}
	if state.ID != known.ID {
		return protocol.Errorf(protocol.ErrNoVolume, "volume %q has been deleted and made anew", known.Name)
	}
	return f.Refresh(ctx, vice, state.Stamp)
}

// CatchUp returns once programs here see every commit made before the call.
func (f *Follower) CatchUp(ctx context.Context, vice protocol.Service) error {
	if err := f.Check(ctx, vice); err != nil {
		return err
	}
	return f.config.Mount.Settle(ctx)
}

// Validate is Check if the volume validates on open, which it reports. If Vice
// cannot be reached the cache serves.
func (f *Follower) Validate(ctx context.Context) (validates bool) {
	if validates = f.meta.Settings().Coherence == protocol.ValidateOnOpen; validates {
		if err := f.config.Remote.Uplink.Do(ctx, f.Check); err != nil {
			f.config.Logger.Debug("cannot validate the cache", "error", err)
		}
	}
	return validates
}
