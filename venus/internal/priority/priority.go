// Package priority says which cached object is worth more: the thesis's
// α·hoard + (1−α)·recency. Time is counted in uses of the cache, not by a clock.
// It also says which part of the hoard is guaranteed to stay, whatever its rank.
package priority

import (
	"cmp"
	"math"

	"github.com/kubecoda/kubecoda/internal/control"
)

// hottest is the recency of what has just been used, and equals the highest hoard priority.
const hottest = 1000

// Policy weighs being hoarded against having been used.
type Policy struct {
	// Weight is α, from 0 to 1.
	Weight float64
	// Cooling is β: the number of uses of other objects that cost an object one
	// point of recency.
	Cooling uint64
}

// Default is the policy of the thesis.
var Default = Policy{Weight: control.DefaultHoardWeight, Cooling: control.DefaultHoardCooling}

// Standing is what an object's priority follows from.
type Standing struct {
	// Hoard is the highest priority of the hoard entries that take it in, or 0.
	Hoard int `cbor:"1,keyasint,omitzero"`
	// Used is when it was last used or fetched ahead of a use, and Since when its
	// present run of uses began.
	Used  uint64 `cbor:"2,keyasint,omitzero"`
	Since uint64 `cbor:"3,keyasint,omitzero"`
	// Reused is set once a program has come back to it. Until then it has the least
	// recency, so that a scan pushes out little but itself.
	Reused bool `cbor:"4,keyasint,omitzero"`
}

// Use returns the standing of an object that is used at now. Uses that follow each
// other closely count as one, and so do those so far apart that it had gone cold.
func (p Policy) Use(s Standing, now uint64) Standing {
	if now <= s.Used {
		return s
	}
	if s.Since == 0 || (now-s.Used)/p.Cooling >= hottest {
		s.Since = now
	}
	s.Used, s.Reused = now, now-s.Since > p.Cooling
	return s
}

// Rank orders objects, and requests for room: the lowest gives way first.
type Rank struct {
	Priority float64
	// Used breaks ties.
	Used uint64
}

var (
	// AboveCopies is above every cached object.
	AboveCopies = Rank{Priority: hottest + 1}
	// Top is above everything.
	Top = Rank{Priority: math.Inf(1)}
)

// Compare orders ranks from the lowest.
func (r Rank) Compare(other Rank) int {
	return cmp.Or(cmp.Compare(r.Priority, other.Priority), cmp.Compare(r.Used, other.Used))
}

// IsBelow reports whether r gives way to other.
func (r Rank) IsBelow(other Rank) bool { return r.Compare(other) < 0 }

// Scale ranks standings at one moment.
type Scale struct {
	Policy

	Now uint64
}

// Rank returns the rank of an object. Among those that have the same Hoard and
// Reused, it rises with Used.
func (s Scale) Rank(of Standing) Rank {
	var recency uint64
	if of.Used > 0 {
		recency = 1
	}
	if age := (s.Now - min(of.Used, s.Now)) / s.Cooling; of.Reused && age < hottest {
		recency = hottest - age
	}
	return Rank{Priority: s.Weight*float64(of.Hoard) + (1-s.Weight)*float64(recency), Used: of.Used}
}
