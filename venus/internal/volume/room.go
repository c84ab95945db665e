package volume

import (
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// Usage implements space.Tenant.
func (v *Volume) Usage() space.Usage {
	growth := v.files.UncountedBytes()
	return space.Usage{Bytes: v.bytes.Load() + growth, UnsentBytes: v.unsentBytes.Load() + growth, Objects: v.objects.Load()}
}

// IsDraining implements space.Tenant.
func (v *Volume) IsDraining() bool { return v.Outbox.IsSending() && v.config.Uplink.IsConnected() }

// Urge implements space.Tenant.
func (v *Volume) Urge() { v.Outbox.Urge() }

// mayEvict also lets the old version of a file make room for the new, if it can be fetched again.
func (v *Volume) mayEvict(c *cache.Cache, e *cache.Entry) bool {
	return v.Fetcher.MayEvict(c, e) || v.files.IsRewritten(e.Node) && v.config.Uplink.IsConnected()
}

// Lowest implements space.Tenant.
func (v *Volume) Lowest(scale priority.Scale) (lowest priority.Rank, has bool) {
	err := v.Uses.ReadRanked(func(c *cache.Cache) error {
		for rank, e := range c.ByRank(scale) {
			if lowest, has = rank, v.mayEvict(c, e); has {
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
		for node := range v.files.Nodes() {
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
			if v.mayEvict(c, e) {
				bytes, n = bytes-e.Copy.Bytes, n+1
				var rest cache.Copy
				if v.files.IsRewritten(e.Node) {
					rest.Content = e.Copy.Content
				}
				c.SetCopy(e, rest)
			}
		}
		return nil
	})
}
