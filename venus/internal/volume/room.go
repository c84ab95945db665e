package volume

import (
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// Usage implements space.Tenant.
func (v *Volume) Usage() space.Usage {
	growth := v.files.UncountedBytes()
	return space.Usage{
		Bytes: v.bytes.Load() + growth, UnsentBytes: v.unsentBytes.Load() + growth, HoardedBytes: v.hoardedBytes.Load(), Objects: v.objects.Load(),
	}
}

// IsConnected implements space.Tenant.
func (v *Volume) IsConnected() bool { return v.config.Uplink.IsConnected() }

// IsDraining implements space.Tenant.
func (v *Volume) IsDraining() bool { return v.Outbox.IsSending() && v.config.Uplink.IsConnected() }

// Urge implements space.Tenant.
func (v *Volume) Urge() { v.Outbox.Urge() }

// NoteFailure tells the cache of an error that a program's call has met, as it may show a quota.
func (v *Volume) NoteFailure(err error) { v.config.Space.NoteFailure(err) }

// mayEvict also lets the old version of a file make room for the new, if it can be fetched again.
func (v *Volume) mayEvict(c *cache.Cache, e *cache.Entry) bool {
	return v.Fetcher.MayEvict(c, e) || v.files.IsRewritten(e.Node) && v.config.Uplink.IsConnected()
}

// Holding implements space.Tenant.
func (v *Volume) Holding() (holding priority.Holding, err error) {
	err = v.meta.Read(func(c *cache.Cache) error {
		holding = c.Holding()
		return nil
	})
	return holding, err
}

// partialBytes returns the space of the interrupted downloads, if they are among the victims.
// They may be hours of a slow link's work, so they go after all copies. The caller holds the lock.
func (v *Volume) partialBytes(victims priority.Victims) int64 {
	if !priority.AboveCopies.IsBelow(victims.Below) {
		return 0
	}
	return v.Fetcher.PartialBytes()
}

// Lowest implements space.Tenant.
func (v *Volume) Lowest(victims priority.Victims) (lowest priority.Rank, has bool) {
	err := v.Uses.ReadRanked(func(c *cache.Cache) error {
		lowest, has = priority.AboveCopies, v.partialBytes(victims) > 0
		for rank := range c.Victims(victims, v.mayEvict) {
			lowest, has = rank, true
			break
		}
		return nil
	})
	return lowest, has && err == nil
}

// Evictable implements space.Tenant.
func (v *Volume) Evictable(victims priority.Victims, enough int64) (bytes int64) {
	err := v.Uses.ReadRanked(func(c *cache.Cache) error {
		bytes = v.partialBytes(victims) + c.VictimBytes(victims, v.mayEvict, v.files.Nodes(), enough)
		return nil
	})
	if err != nil {
		return 0
	}
	return bytes
}

// Evict implements space.Tenant.
func (v *Volume) Evict(victims priority.Victims, bytes, spare int64) error {
	const most = 4096 // in one hold of the lock
	v.meta.Lock()
	defer v.meta.Unlock()
	n := 0
	err := v.meta.Update(func(c *cache.Cache) error {
		c.Watch()
		for _, e := range c.Victims(victims, v.mayEvict) {
			if bytes+spare <= 0 || bytes <= 0 && e.Standing.Hoard > 0 || n == most {
				break
			}
			bytes, n = bytes-e.Copy.Bytes, n+1
			var rest cache.Copy
			if v.files.IsRewritten(e.Node) {
				rest.Content = e.Copy.Content
			}
			c.SetCopy(e, rest)
		}
		return nil
	})
	if err == nil && n == 0 && v.partialBytes(victims) > 0 {
		v.Fetcher.DropPartials()
	}
	return err
}
