package cache

import (
	"iter"
	"slices"
	"sort"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// MayEvict reports whether nothing is using a file's copy.
type MayEvict func(*Cache, *Entry) bool

// Victims yields the files whose copies can make room, lowest first, as if the caller evicted
// each. It does not see the changes of its own transaction.
func (c *Cache) Victims(v priority.Victims, mayEvict MayEvict) iter.Seq2[priority.Rank, *Entry] {
	return c.victimsFrom(0, v, mayEvict)
}

// front is the lowest copy of a shelf that has not been looked at.
type front struct {
	rank priority.Rank
	file tree.ID
	// isPartlyGuaranteed is set if the guarantee ends within the shelf's tier.
	isPartlyGuaranteed bool
	advance            func() bool
}

// openFronts returns the fronts of the shelves that have victims, from the tier lowest up, and
// the bytes beyond the guarantee in the tier where that ends. The caller must call stop.
func (c *Cache) openFronts(lowest priority.Tier, v priority.Victims) (fronts []*front, beyond int64, stop func()) {
	var stops []func()
	beyond = -v.Guarantee.Bytes
	for key, held := range shelves.Scan(c.tx, nil, nil) {
		s := shelfOf(key)
		if s.tier() < lowest || s.tier() > v.Guarantee.Tier {
			continue
		}
		f := &front{isPartlyGuaranteed: isPartlyGuaranteed(s, v.Guarantee)}
		if f.isPartlyGuaranteed {
			beyond += held.Bytes
		}
		next, stopShelf := iter.Pull2(shelved.Scan(c.tx, s.key(), nil))
		stops = append(stops, stopShelf)
		f.advance = func() bool {
			key, _, found := next()
			if found {
				f.rank, f.file = v.Scale.Rank(s.standing(kv.NumberOf(key))), tree.ID(key[8:])
			}
			return found && f.rank.IsBelow(v.Below)
		}
		if f.advance() {
			fronts = append(fronts, f)
		}
	}
	return fronts, beyond, func() {
		for _, stopShelf := range stops {
			stopShelf()
		}
	}
}

// victimsFrom is Victims without the tiers below lowest.
func (c *Cache) victimsFrom(lowest priority.Tier, v priority.Victims, mayEvict MayEvict) iter.Seq2[priority.Rank, *Entry] {
	return func(yield func(priority.Rank, *Entry) bool) {
		fronts, beyond, stop := c.openFronts(lowest, v)
		defer stop()
		for len(fronts) > 0 {
			f := slices.MinFunc(fronts, func(a, b *front) int { return a.rank.Compare(b.rank) })
			if e := c.Entry(f.file); e != nil && mayEvict(c, e) {
				if f.isPartlyGuaranteed {
					beyond -= e.Copy.Bytes
				}
				// A copy that reaches into the guarantee stays, as do those after it in its tier.
				if f.isPartlyGuaranteed && beyond < 0 {
					fronts = slices.DeleteFunc(fronts, func(other *front) bool { return other.isPartlyGuaranteed })
					continue
				}
				if !yield(f.rank, e) {
					return
				}
			}
			if !f.advance() {
				fronts = slices.DeleteFunc(fronts, func(other *front) bool { return other == f })
			}
		}
	}
}

func isPartlyGuaranteed(s shelf, g priority.Guarantee) bool { return s.tier() == g.Tier && g.Bytes > 0 }

// VictimBytes adds up the copies that Victims yields, or at least enough of them. Outside the
// tier in which the guarantee ends, it asks mayEvict only about the open files.
func (c *Cache) VictimBytes(v priority.Victims, mayEvict MayEvict, open iter.Seq[Node], enough int64) (bytes int64) {
	isAllBeyond := func(s shelf) bool { return s.tier() <= v.Guarantee.Tier && !isPartlyGuaranteed(s, v.Guarantee) }
	isBelow := func(s shelf, used uint64) bool { return v.Scale.Rank(s.standing(used)).IsBelow(v.Below) }
	for key, held := range shelves.Scan(c.tx, nil, nil) {
		s := shelfOf(key)
		if !isAllBeyond(s) || !isBelow(s, 0) {
			continue
		}
		// Only the copies that a recent use has lifted above the limit are looked at.
		bytes += held.Bytes
		from := sort.Search(int(v.Scale.Now+1), func(used int) bool { return !isBelow(s, uint64(used)) })
		for key, above := range shelved.Scan(c.tx, s.key(), kv.Number(uint64(from))) {
			if !isBelow(s, kv.NumberOf(key)) {
				bytes -= above
			}
		}
	}
	for node := range open {
		if e := c.ByNode(node); e != nil {
			if at := slotOf(e); at.isShelved && isAllBeyond(at.shelf) && isBelow(at.shelf, at.used) && !mayEvict(c, e) {
				bytes -= at.bytes
			}
		}
	}
	if bytes >= enough || v.Guarantee.Bytes == 0 {
		return bytes
	}
	for _, e := range c.victimsFrom(v.Guarantee.Tier, v, mayEvict) {
		if bytes += e.Copy.Bytes; bytes >= enough {
			break
		}
	}
	return bytes
}
