package space

import "github.com/kubecoda/kubecoda/venus/internal/priority"

// Claim says what gives way to a request for room: that which is beyond the guarantee, and
// ranks below Rank.
type Claim struct {
	Rank priority.Rank

	// tier and bytes describe a file that comes into the guarantee, and so pushes lower tiers out of it.
	tier  priority.Tier
	bytes int64
	// takesAnyPart has copies evicted even if they cannot make all of the room.
	takesAnyPart bool
	// sparesOffline leaves alone the tenants that could not fetch their copies again.
	sparesOffline bool
}

// GuaranteedClaim returns the claim for a hoarded file of the given size, of a tier for which
// Unfilled is above 0. No use of other files can keep such a file out.
func GuaranteedClaim(tier priority.Tier, bytes int64) Claim {
	return Claim{Rank: priority.AboveCopies, tier: tier, bytes: bytes}
}

// donor is a tenant, with those of its copies that give way to a claim.
type donor struct {
	Tenant

	victims priority.Victims
}

func (s *Space) donors(claim Claim) (donors []donor, err error) {
	tenants, scale := s.all(), s.Scale()
	holdings, err := holdingsOf(tenants)
	if err != nil {
		return nil, err
	}
	for i, guarantee := range priority.Divide(max(s.guaranteed()-claim.bytes, 0), holdings) {
		if claim.tier > 0 && guarantee.Tier >= claim.tier {
			guarantee = priority.Guarantee{Tier: claim.tier - 1}
		}
		if !claim.sparesOffline || tenants[i].IsConnected() {
			donors = append(donors, donor{tenants[i], priority.Victims{Scale: scale, Below: claim.Rank, Guarantee: guarantee}})
		}
	}
	return donors, nil
}

// evictable returns what the donors could free, or at least enough.
func evictable(donors []donor, enough int64) (bytes int64) {
	for _, d := range donors {
		if bytes < enough {
			bytes += d.Evictable(d.victims, enough-bytes)
		}
	}
	return bytes
}

// evict frees space until shortfall returns 0 or less, and reports whether it has. It evicts
// nothing if that would not be enough: the copies would be lost, and the request refused anyway.
func (s *Space) evict(claim Claim, shortfall func() int64) (isEnough bool, err error) {
	if shortfall() <= 0 {
		return true, nil
	}
	s.evicting.Lock()
	defer s.evicting.Unlock()
	s.reviewQuota()
	// checked is a shortfall that is known to be within reach. Others may go on filling the disk.
	for checked := int64(0); ; {
		if err := s.emptyTrash(); err != nil {
			return false, err
		}
		short := shortfall()
		if short <= 0 {
			return true, nil
		}
		donors, err := s.donors(claim)
		if err != nil || !claim.takesAnyPart && short >= checked && evictable(donors, short) < short {
			return false, err
		}
		checked = short
		victim, has := lowest(donors, claim.Rank)
		if !has {
			return false, nil
		}
		// Each eviction syncs the store, so free a little more than is needed.
		if err := victim.Evict(victim.victims, short, min(s.limit/64, 64<<20)); err != nil {
			return false, err
		}
	}
}

func (s *Space) emptyTrash() error {
	for _, t := range s.all() {
		if err := t.EmptyTrash(); err != nil {
			return err
		}
	}
	return nil
}

// lowest returns the donor with the lowest copy below limit. Its victims end where
// those of another donor begin.
func lowest(donors []donor, limit priority.Rank) (victim donor, has bool) {
	least, below := limit, limit
	for _, d := range donors {
		switch rank, hasAny := d.Lowest(d.victims); {
		case hasAny && rank.IsBelow(least):
			victim, has, least, below = d, true, rank, least
		case hasAny && rank.IsBelow(below):
			below = rank
		}
	}
	if below == least { // a tie, as among hoarded files that nobody has used
		below.Used++
	}
	victim.victims.Below = below
	return victim, has
}
