package space

import (
	"cmp"
	"slices"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// Listing is the entries of a cached directory below which nothing else is listed.
// Objects leave the cache a listing at a time, so a directory stays for as long as
// anything below it does.
type Listing struct {
	// Rank is the highest of the directory and its entries.
	Rank priority.Rank
	// Hoard is the directory's hoard priority, or 0.
	Hoard   int
	Objects int64
	// Order is higher for a later listing. Among equals the latest goes first, so
	// that listings do not take turns.
	Order uint64
	// Shed drops the entries and their copies, unless they have come into use.
	Shed func() (bool, error)
}

// HasTooManyObjects reports whether Shed is due. A tenant may call it with its lock held.
func (s *Space) HasTooManyObjects() bool {
	var objects int64
	for _, t := range s.all() {
		objects += t.Usage().Objects
	}
	return objects > s.MaxObjects
}

// AboveHoards is the priority with which Shed brings the cache back within its bound.
const AboveHoards = hoardspec.MaxPriority + 1

// Shed drops listings until the cache has room for objects more of the given hoard priority.
// Below AboveHoards it drops none unless that can be reached.
func (s *Space) Shed(objects int64, hoard int) (hasRoom bool, err error) {
	s.shedding.Lock()
	defer s.shedding.Unlock()
	excess := func() int64 { return s.Report().Objects + objects - s.MaxObjects }
	for progress := true; progress && excess() > 0; {
		listings, total, err := s.sheddable(objects, hoard)
		if err != nil || total < excess() && hoard != AboveHoards {
			return false, err
		}
		progress = false
		for _, listing := range listings {
			// Finding the listings takes a look at every object, so make it last.
			if enough := -s.MaxObjects / 16; excess() <= enough || excess() <= 0 && listing.Hoard > 0 {
				break
			}
			shed, err := listing.Shed()
			if err != nil {
				return false, err
			}
			progress = progress || shed
		}
	}
	return excess() <= 0, nil
}

// sheddable returns the listings that give way to Shed, lowest first, and counts their objects.
// A hoarded one does only while the hoard itself passes the bound, down to the listing's priority.
func (s *Space) sheddable(objects int64, hoard int) (listings []Listing, total int64, err error) {
	var (
		all     []Listing
		hoarded [AboveHoards]int64
	)
	scale := s.Scale()
	for _, t := range s.all() {
		own, counts, err := t.Listings(scale)
		if err != nil {
			return nil, 0, err
		}
		all = append(all, own...)
		for level, n := range counts {
			hoarded[level] += n
		}
	}
	slices.SortFunc(all, func(a, b Listing) int {
		return cmp.Or(cmp.Compare(a.Hoard, b.Hoard), a.Rank.Compare(b.Rank), cmp.Compare(b.Order, a.Order))
	})
	// excess is by how much the priorities from level up pass the bound.
	excess, level := objects-s.MaxObjects, 0
	for _, n := range hoarded {
		excess += n
	}
	for _, listing := range all {
		for ; level < listing.Hoard; level++ {
			excess -= hoarded[level]
		}
		if listing.Hoard > 0 {
			if excess <= 0 || listing.Hoard >= hoard {
				break
			}
			excess, hoarded[level] = excess-listing.Objects, hoarded[level]-listing.Objects
		}
		listings, total = append(listings, listing), total+listing.Objects
	}
	return listings, total, nil
}
