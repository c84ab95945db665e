// Package rotation decides how a group's CA changes. No step parts holders who
// have its files from those who still have the files of the step before.
package rotation

import (
	"bytes"
	"fmt"
	"time"

	"github.com/kubecoda/kubecoda/internal/pki"
)

// State is the CA that signs for a group. Its bundle may trust predecessors.
type State struct {
	// CA is nil until the group has had one.
	CA *pki.Authority
	// Since is when it took over.
	Since time.Time
	// Generation is that of the Wish that it was made for.
	Generation int64
	// Supplied says that it is a copy of the user's.
	Supplied bool
}

// Wish is what a group's spec asks of its CA.
type Wish struct {
	// Supplied is the user's CA, or nil for one that is made here.
	Supplied *pki.Authority
	// Generation, once raised, asks for a new one of those, good for Lifetime.
	Generation int64
	Lifetime   time.Duration
	// Overlap is how long predecessors stay trusted; with nil, until they expire.
	Overlap *time.Duration
}

// Accepted reports whether the members and a holder of ca's files accept each other.
type Accepted func(ca *pki.Authority) bool

// Next takes one step towards wish. If it is waiting, the members have yet to read
// the files of the state that it returns. After an error, that state is s.
func (s State) Next(wish Wish, now time.Time, accepted Accepted) (next State, waiting bool, err error) {
	next = State{CA: wish.Supplied, Since: now, Generation: wish.Generation, Supplied: wish.Supplied != nil}
	switch {
	case s.CA == nil && next.Supplied:
	case s.CA == nil:
		next.CA, err = pki.NewAuthority(wish.Lifetime)
	case next.Supplied && !bytes.Equal(s.CA.Files().Cert, wish.Supplied.Files().Cert):
		next, waiting, err = s.adopt(next, now, accepted)
	case !next.Supplied && (s.Supplied || wish.Generation > s.Generation || s.CA.Due(now) || s.CA.CheckTime(now) != nil):
		next.CA, err = s.CA.Rotate(wish.Lifetime)
	default:
		next, waiting, err = s.retire(wish, now, accepted)
	}
	if err == nil && next.CA != s.CA {
		err = check(next.CA)
	}
	if err != nil {
		return s, false, err
	}
	return next, waiting, nil
}

// adopt spreads the bundle first, because no predecessor vouches for a user's CA.
func (s State) adopt(next State, now time.Time, accepted Accepted) (_ State, waiting bool, err error) {
	if err := check(next.CA); err != nil {
		return s, false, err
	}
	both, err := alsoTrusting(next.CA, s.CA)
	if err != nil {
		return s, false, err
	}
	if isInUse := s.CA.CheckTime(now) == nil; !isInUse || accepted(both) {
		next.CA = both
		return next, false, nil
	}
	s.CA, err = alsoTrusting(s.CA, next.CA)
	return s, true, err
}

// retire drops the predecessors, once their time is up and no member needs them.
func (s State) retire(wish Wish, now time.Time, accepted Accepted) (_ State, waiting bool, err error) {
	alone := wish.Supplied
	if alone == nil {
		alone, err = s.CA.Retire()
	} else {
		s.CA, err = alsoTrusting(s.CA, alone) // The user may have added to its bundle.
	}
	if err != nil {
		return s, false, err
	}
	predecessors := rootsBeyond(s.CA, alone)
	overlapEnded := wish.Overlap != nil && now.Sub(s.Since) >= *wish.Overlap
	switch {
	case len(predecessors) == 0 || !overlapEnded && !allExpired(predecessors, now):
		return s, false, nil
	case !accepted(alone):
		return s, true, nil
	}
	s.CA = alone
	return s, false, nil
}

// check says why holders of ca's certificates would not accept each other.
func check(ca *pki.Authority) error {
	files, err := ca.Issue(pki.Identity{Role: pki.Member, Name: "trial"}, time.Hour)
	if err != nil {
		return err
	}
	if _, err := files.Verify(); err != nil {
		return fmt.Errorf("members would refuse what the CA signs: the %w", err)
	}
	return nil
}
