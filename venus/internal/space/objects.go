package space

import (
	"cmp"
	"slices"

	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// Listing is the entries of a cached directory below which nothing else is listed.
// Objects leave the cache a listing at a time, so a directory stays for as long as
// anything below it does.
type Listing struct {
	// Rank is the highest of the directory and its entries.
	Rank      priority.Rank
	IsHoarded bool
	Objects   int64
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

// Shed drops listings that rank below limit, lowest first, until the cache has room
// for objects more. For a limit below Top it drops none unless that can be reached.
func (s *Space) Shed(objects int64, limit priority.Rank) (hasRoom bool, err error) {
	s.shedding.Lock()
	defer s.shedding.Unlock()
	excess := func() int64 { return s.Report().Objects + objects - s.MaxObjects }
	for progress := true; progress && excess() > 0; {
		listings, total, err := s.listingsBelow(limit)
		if err != nil || total < excess() && limit != priority.Top {
			return false, err
		}
		progress = false
		for _, listing := range listings {
			// Finding the listings takes a look at every object, so make it last.
			if enough := -s.MaxObjects / 16; excess() <= enough || excess() <= 0 && listing.IsHoarded {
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

func (s *Space) listingsBelow(limit priority.Rank) (all []Listing, objects int64, err error) {
	scale := s.Scale()
	for _, t := range s.all() {
		listings, err := t.Listings(scale)
		if err != nil {
			return nil, 0, err
		}
		for _, listing := range listings {
			if listing.Rank.IsBelow(limit) {
				all, objects = append(all, listing), objects+listing.Objects
			}
		}
	}
	slices.SortFunc(all, func(a, b Listing) int { return cmp.Or(a.Rank.Compare(b.Rank), cmp.Compare(b.Order, a.Order)) })
	return all, objects, nil
}
