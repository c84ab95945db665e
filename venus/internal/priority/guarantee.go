package priority

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

// Tier is the order in which copies come into the guarantee, from the highest. Unlike a
// Rank it does not depend on use. A copy that is not hoarded has tier 0.
type Tier int

// TierOf returns the tier of a hoard priority. Copies that are only for the hoard's next
// version come after all those of the present one, which programs are using.
func TierOf(hoard int, isUpcoming bool) Tier {
	if hoard == 0 || isUpcoming {
		return Tier(hoard)
	}
	return Tier(hoard + hoardspec.MaxPriority)
}

// Holding is the disk space of one volume's hoarded copies, by tier.
type Holding map[Tier]int64

// From adds up the given tier and those above it.
func (h Holding) From(lowest Tier) (bytes int64) {
	for tier, held := range h {
		if tier >= lowest {
			bytes += held
		}
	}
	return bytes
}

// Guarantee says which of a volume's copies are never evicted: all those above Tier, and
// at least Bytes of those in it. The zero Guarantee covers the whole hoard.
type Guarantee struct {
	Tier  Tier
	Bytes int64
}

// Divide gives bytes to the highest tiers, and returns the guarantee of each holding.
// Volumes get equal shares of the last tier, so a large hoard cannot crowd out a small one.
func Divide(bytes int64, holdings []Holding) []Guarantee {
	all := Holding{}
	for _, holding := range holdings {
		for tier, held := range holding {
			all[tier] += held
		}
	}
	for _, tier := range slices.Backward(slices.Sorted(maps.Keys(all))) {
		if all[tier] > bytes {
			return share(bytes, tier, holdings)
		}
		bytes -= all[tier]
	}
	return make([]Guarantee, len(holdings))
}

// share divides bytes, which are too few for all of a tier. What a holding does not need
// of its share goes to the others.
func share(bytes int64, tier Tier, holdings []Holding) []Guarantee {
	bySize := slices.SortedFunc(slices.Values(holdings), func(a, b Holding) int { return cmp.Compare(a[tier], b[tier]) })
	var most int64
	for i, holding := range bySize {
		sharers := int64(len(bySize) - i)
		most = (bytes + sharers - 1) / sharers
		if holding[tier] >= most {
			break
		}
		bytes -= holding[tier]
	}
	guarantees := make([]Guarantee, len(holdings))
	for i, holding := range holdings {
		guarantees[i] = Guarantee{Tier: tier, Bytes: min(holding[tier], most)}
	}
	return guarantees
}

// Victims picks the copies of one volume that may make room: those that rank below
// Below and are beyond the Guarantee.
type Victims struct {
	Scale     Scale
	Below     Rank
	Guarantee Guarantee
}
