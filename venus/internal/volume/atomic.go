package volume

import (
	"context"

	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// BeginStep has all updates reach Vice together, from now until no command of
// `coda atomically` runs any more. That lasts across restarts.
func (v *Volume) BeginStep() error {
	return v.meta.Write(func(c *cache.Cache) error {
		c.Log.BeginStep()
		return nil
	})
}

// EndStepIfOver ends the atomic step, if one is under way and its commands have ended.
func (v *Volume) EndStepIfOver(ctx context.Context) error {
	v.meta.RLock()
	isInStep := v.meta.Extent().IsInStep
	v.meta.RUnlock()
	if !isInStep || v.isCommandRunning() {
		return nil
	}
	// The kernel may have yet to report the command's last closes.
	if _, err := v.Publish(ctx); err != nil {
		return err
	}
	return v.meta.Write(func(c *cache.Cache) error {
		if !v.isCommandRunning() { // another may have begun, and taken the step for its own
			c.Log.EndStep()
		}
		return nil
	})
}

func (v *Volume) isCommandRunning() bool { return v.config.IsAtomic != nil && v.config.IsAtomic() }
