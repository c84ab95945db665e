package follow

import (
	"context"
	"math"

	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Show returns once programs here see all that has been learnt. That waits for the
// hoard's switch, so call it within a call to Vice, which ends with the connection.
func (f *Follower) Show(ctx context.Context) error {
	if err := f.AwaitSwitch(ctx); err != nil {
		return err
	}
	return f.config.Mount.Settle(ctx)
}

// AwaitSwitch is Show, but the kernel may still have to forget what it knows.
func (f *Follower) AwaitSwitch(ctx context.Context) error {
	first := f.switchState()
	if !first.IsPending() {
		return nil
	}
	f.waiting.Add(1)
	defer f.waiting.Add(-1)
	f.Hurried.Raise()
	for {
		hoardDirty := f.hoardDirty.Next()
		if now := f.switchState(); !now.IsPending() || now.Shown >= first.Latest {
			return nil
		}
		select {
		case <-hoardDirty:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Shown returns a stamp up to which no change waits for the hoard's switch, which is the largest there is if none does.
func (f *Follower) Shown() uint64 {
	if s := f.switchState(); s.IsPending() {
		return s.Shown
	}
	return math.MaxUint64
}

func (f *Follower) switchState() cache.Switch {
	f.meta.RLock()
	defer f.meta.RUnlock()
	return f.meta.Totals().Switch
}

// IsHurried reports whether anyone waits for the hoard's switch.
func (f *Follower) IsHurried() bool { return f.waiting.Load() > 0 }
