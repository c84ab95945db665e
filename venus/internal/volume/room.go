package volume

import (
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// Usage implements space.Tenant.
func (v *Volume) Usage() space.Usage {
	growth := v.growth.Load()
	return space.Usage{Bytes: v.bytes.Load() + growth, UnsentBytes: v.unsentBytes.Load() + growth, Objects: v.objects.Load()}
}

// IsDraining implements space.Tenant.
func (v *Volume) IsDraining() bool { return v.sending.Load() && v.config.Uplink.IsConnected() }

// Lowest implements space.Tenant.
func (v *Volume) Lowest(scale priority.Scale) (lowest priority.Rank, has bool) {
	err := v.Uses.ReadRanked(func(c *cache.Cache) error {
		for rank, e := range c.ByRank(scale) {
			if lowest, has = rank, v.Fetcher.MayEvict(c, e); has {
				break
			}
		}
		return nil
	})
	return lowest, has && err == nil
}

// BytesBelow implements space.Tenant.
func (v *Volume) BytesBelow(scale priority.Scale, limit priority.Rank) (bytes int64) {
	err := v.Uses.ReadRanked(func(c *cache.Cache) error {
		bytes = c.BytesBelow(scale, limit)
		for node := range v.files {
			if e := c.ByNode(node); e != nil && !e.Copy.Unsent && scale.Rank(e.Standing).IsBelow(limit) {
				bytes -= e.Copy.Bytes
			}
		}
		return nil
	})
	if err != nil {
		return 0
	}
	return bytes
}

// Evict implements space.Tenant.
func (v *Volume) Evict(scale priority.Scale, bytes, spare int64, limit priority.Rank) error {
	const most = 4096 // in one hold of the lock
	return v.meta.Write(func(c *cache.Cache) error {
		c.Watch()
		n := 0
		for rank, e := range c.ByRank(scale) {
			if bytes+spare <= 0 || bytes <= 0 && e.Standing.Hoard > 0 || !rank.IsBelow(limit) || n == most {
				break
			}
			if v.Fetcher.MayEvict(c, e) {
				bytes, n = bytes-e.Copy.Bytes, n+1
				c.SetCopy(e, cache.Copy{})
			}
		}
		return nil
	})
}
