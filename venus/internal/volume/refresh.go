package volume

import (
	"context"
	"sync"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Stamp returns the version up to which Vice's changes have been learnt.
func (v *Volume) Stamp() uint64 { return v.Belief().Stamp }

// Belief returns what the node believes about its cache.
func (v *Volume) Belief() coherence.Belief {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.belief
}

// newestSeen is the version below which no server may answer this node.
func (v *Volume) newestSeen() uint64 {
	belief := v.Belief()
	return max(belief.Stamp, belief.Heard)
}

// believe commits what the node has learnt from Vice, together with its stamp.
func (v *Volume) believe(learn func(*cache.Cache, *coherence.Belief)) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	belief, before := v.belief, v.totals.Volume
	err := v.update(func(c *cache.Cache) error {
		c.Watch()
		learn(c, &v.belief)
		c.SetStamp(v.belief.Stamp)
		return nil
	})
	if err != nil {
		v.belief = belief
		return err
	}
	if after := v.totals.Volume; after.Bytes < before.Bytes || after.Settings.Capacity != before.Settings.Capacity || before.ReadOnly && !after.ReadOnly {
		v.liftHolds(func(hold) bool { return true })
	}
	v.Doubted.Raise()
	return nil
}

func noteState(c *cache.Cache, state protocol.Volume) {
	if state.Stamp >= c.Totals.Volume.Stamp {
		c.Totals.Volume = state
	}
}

// Refresh learns Vice's changes, at least up to stamp. A stamp of 0 always asks.
func (v *Volume) Refresh(ctx context.Context, vice protocol.Service, stamp uint64) error {
	if stamp != 0 && v.Stamp() >= stamp {
		return nil
	}
	v.refreshing.Lock()
	defer v.refreshing.Unlock()
	for since := v.Stamp(); stamp == 0 || since < stamp; since = v.Stamp() {
		page, err := vice.Changes(ctx, v.config.ID, since, max(stamp, v.newestSeen()))
		if err == nil {
			err = v.learn(ctx, vice, since, page)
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

func (v *Volume) learn(ctx context.Context, vice protocol.Service, since uint64, page protocol.Changes) error {
	validates := since < page.Volume.Horizon
	if validates {
		if err := v.revalidate(ctx, vice, since, page.Stamp); err != nil {
			if !isCutShort(ctx, err) {
				v.validation = nil
			}
			return err
		}
	}
	v.validation = nil
	return v.believe(func(c *cache.Cache, belief *coherence.Belief) {
		v.choice.Wasted += c.Learn(page.Objects)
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
func (v *Volume) Anticipate(ctx context.Context, vice protocol.Service) (end func()) {
	far, isFar := vice.(protocol.Expecter)
	if !isFar || !v.refreshing.TryLock() {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var asking sync.WaitGroup
	asking.Go(func() {
		defer v.refreshing.Unlock()
		since := v.Stamp()
		if page, err := far.NextChanges(ctx, v.config.ID, since, v.newestSeen()); err == nil && page.Stamp > since {
			_ = v.learn(ctx, vice, since, page) // Settle asks again
		}
	})
	return func() {
		cancel()
		asking.Wait()
	}
}

// Check learns every commit made before the call.
func (v *Volume) Check(ctx context.Context, vice protocol.Service) error {
	known, _ := v.Room()
	state, err := vice.Volume(ctx, known.Name)
	if err != nil {
		return err
	}
	if state.ID != known.ID {
		return protocol.Errorf(protocol.ErrNoVolume, "volume %q has been deleted and made anew", known.Name)
	}
	return v.Refresh(ctx, vice, state.Stamp)
}

// CatchUp returns once programs here see every commit made before the call.
func (v *Volume) CatchUp(ctx context.Context, vice protocol.Service) error {
	if err := v.Check(ctx, vice); err != nil {
		return err
	}
	return v.Show(ctx)
}

// Show returns once programs here see all that has been learnt.
func (v *Volume) Show(ctx context.Context) error { return v.settleKernel(ctx) }

func (v *Volume) settleKernel(ctx context.Context) error {
	v.mu.RLock()
	kernel := v.kernel
	v.mu.RUnlock()
	if kernel == nil {
		return nil
	}
	return kernel.Settle(ctx)
}

func (v *Volume) validatesOnOpen() bool {
	return v.totals.Volume.Settings.Coherence == protocol.ValidateOnOpen
}

// Validate is Check if the volume validates on open, which it reports. If Vice
// cannot be reached the cache serves.
func (v *Volume) Validate(ctx context.Context) (validates bool) {
	if validates = v.Settings().Coherence == protocol.ValidateOnOpen; validates {
		if err := v.config.Uplink.Do(ctx, v.Check); err != nil {
			v.config.Logger.Debug("cannot validate the cache", "error", err)
		}
	}
	return validates
}
