package volume

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Refresh learns Vice's changes, at least up to stamp. A stamp of 0 always asks.
func (v *Volume) Refresh(ctx context.Context, vice protocol.Service, stamp uint64) error {
	v.refreshing.Lock()
	defer v.refreshing.Unlock()
	for since := v.Stamp(); stamp == 0 || since < stamp; since = v.Stamp() {
		page, err := vice.Changes(ctx, v.config.ID, since, stamp)
		if err == nil && since < page.Volume.Horizon {
			err = v.revalidate(ctx, vice)
		}
		if err == nil {
			err = v.learn(page)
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

// Stamp returns the version up to which Vice's changes have been learnt.
func (v *Volume) Stamp() uint64 {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.totals.Stamp
}

func (v *Volume) learn(page protocol.Changes) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	for l := range v.listings {
		l.overtaking = append(l.overtaking, page.Objects...)
	}
	before, after := v.totals.Volume, page.Volume
	err := v.update(func(c *cache.Cache) error {
		c.Watch()
		c.Learn(page.Objects)
		c.Totals.Stamp, c.Totals.Volume = page.Stamp, after
		return nil
	})
	if after.Bytes < before.Bytes || after.Settings.Capacity != before.Settings.Capacity {
		v.liftHolds(func(hold) bool { return true })
	}
	return err
}

// revalidate checks all that is cached, for Vice cannot say what has changed.
// The stamp stays meanwhile, so an interruption only means starting again.
func (v *Volume) revalidate(ctx context.Context, vice protocol.Service) error {
	const step = 1024
	var all []tree.ID
	for after := (tree.ID{}); ; after = all[len(all)-1] {
		var doubted []tree.ID
		err := v.write(func(c *cache.Cache) error {
			doubted = c.Doubt(after, step)
			return nil
		})
		if err != nil {
			return err
		}
		if all = append(all, doubted...); len(doubted) < step {
			break
		}
	}
	// Listing the directories confirms most objects; the rest are asked for singly.
	for _, unconfirmed := range [...]func(*cache.Entry) bool{
		func(e *cache.Entry) bool { return e.Listed },
		func(e *cache.Entry) bool { return e.Base.Stamp == 0 },
	} {
		for _, id := range all {
			var ask bool
			err := v.read(func(c *cache.Cache) error {
				e := c.Entry(id)
				ask = e != nil && unconfirmed(e)
				return nil
			})
			if err == nil && ask {
				err = v.list(ctx, vice, id)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
