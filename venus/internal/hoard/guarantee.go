package hoard

import (
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// guaranteeEnd is where the guarantee ends in a hoard that is all cached: within tier, of
// which beyond bytes are left out.
type guaranteeEnd struct {
	tier   priority.Tier
	beyond int64
}

// tierOf returns the tier of the files that have the given rules.
func (b *book) tierOf(set cache.Rules) priority.Tier {
	if top := b.top(set); top != nil {
		return priority.TierOf(top.Priority, false)
	}
	return 0
}

// forecast returns where the guarantee will end once nothing is missing. The caller holds h.mu.
func (h *Hoard) forecast() (guaranteeEnd, error) {
	missing := priority.Holding{}
	err := h.read(func(c *cache.Cache, b *book) error {
		for set, t := range c.Tallies() {
			missing[b.tierOf(set)] += max(t.WantedBytes-t.CachedBytes, (t.WantedFiles-t.CachedFiles)*cache.CostOf(1))
		}
		return nil
	})
	if err != nil {
		return guaranteeEnd{}, err
	}
	holding, guarantee, err := h.Space.Forecast(h.Volume, missing)
	return guaranteeEnd{tier: guarantee.Tier, beyond: holding[guarantee.Tier] - guarantee.Bytes}, err
}

// addUnguaranteed counts what lies beyond end. Within its tier any entry's files may be
// the ones to go, so each entry is told of all that could.
func (s sums) addUnguaranteed(c *cache.Cache, b *book, end guaranteeEnd) {
	if end.tier == 0 {
		return
	}
	for set, tally := range c.Tallies() {
		if b.tierOf(set) == end.tier {
			s.add(set, hoardspec.Coverage{UnguaranteedBytes: tally.WantedBytes})
		}
	}
	for _, parts := range s.parts {
		for _, sum := range append(parts[:], &s.report.Coverage) {
			sum.UnguaranteedBytes = min(sum.UnguaranteedBytes, end.beyond)
		}
	}
	for set, tally := range c.Tallies() {
		if b.tierOf(set) < end.tier {
			s.add(set, hoardspec.Coverage{UnguaranteedBytes: tally.WantedBytes})
		}
	}
}
