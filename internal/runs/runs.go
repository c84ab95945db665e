// Package runs tells one history of a volume from another.
//
// A stamp alone cannot: a server whose disk is put back from a copy gives the same stamps to
// other commits. So the commits that one leader makes in a row are a run, with a random ID. A
// copy that is started makes its commits in a new run, and a run and a stamp together name one
// state of the volume.
package runs

import (
	"context"
	"errors"
	"slices"
)

// Kept bounds the runs that a server or a node remembers of one volume.
const Kept = 1024

// Run is the commits from the stamp First up to the next run. The zero Run is those that were
// made before runs were recorded.
type Run struct {
	ID    uint64 `cbor:"1,keyasint,omitzero"`
	First uint64 `cbor:"2,keyasint,omitzero"`
}

// Position is one state of a volume.
type Position struct {
	Run   uint64 `cbor:"1,keyasint,omitzero"`
	Stamp uint64 `cbor:"2,keyasint,omitzero"`
}

// History is the states that a volume has gone through, up to Stamp.
type History struct {
	// Runs are in order. The oldest may have been forgotten.
	Runs  []Run  `cbor:"1,keyasint,omitempty"`
	Stamp uint64 `cbor:"2,keyasint,omitzero"`
}

// Validate refuses a history that no volume can have had.
func (h History) Validate() error {
	if len(h.Runs) == 0 || len(h.Runs) > Kept {
		return errors.New("a history has no runs, or too many")
	}
	for i, run := range h.Runs[1:] {
		if run.First <= h.Runs[i].First {
			return errors.New("the runs of a history are out of order")
		}
	}
	return nil
}

// With returns the history after further runs, up to stamp. They take the place of the runs that start no earlier.
func (h History) With(later []Run, stamp uint64) History {
	if len(later) > 0 {
		earlier := slices.DeleteFunc(slices.Clone(h.Runs), func(run Run) bool { return run.First >= later[0].First })
		h.Runs = slices.Concat(earlier, later)
	}
	return History{Runs: h.Runs[max(0, len(h.Runs)-Kept):], Stamp: stamp}
}

// At returns the position that the history has at stamp.
func (h History) At(stamp uint64) Position {
	for _, run := range slices.Backward(h.Runs) {
		if run.First <= stamp {
			return Position{Run: run.ID, Stamp: stamp}
		}
	}
	return Position{Stamp: stamp}
}

// Has reports whether the history is known to go through p. Every history has the zero Position.
func (h History) Has(p Position) bool {
	last, isKnown := h.lastOf(p.Run)
	return p == Position{} || isKnown && p.Stamp <= last
}

// lastOf returns the last stamp of a run.
func (h History) lastOf(id uint64) (stamp uint64, isKnown bool) {
	stamp = h.Stamp
	for _, run := range slices.Backward(h.Runs) {
		if run.ID == id {
			return stamp, true
		}
		stamp = min(stamp, run.First-1)
	}
	return 0, false
}

// Common returns the last stamp up to which two histories are known to be the same. That is 0
// if they remember no run in common, so nothing is then taken to have been seen by both.
func (h History) Common(other History) uint64 {
	for _, run := range slices.Backward(h.Runs) {
		if theirs, isKnown := other.lastOf(run.ID); isKnown {
			own, _ := h.lastOf(run.ID)
			return min(own, theirs)
		}
	}
	return 0
}

type presenter struct{}

// Present returns a context whose calls to Vice say what their node has seen. Vice refuses them
// if its own history lacks that position, and otherwise tells of the runs that have followed.
func Present(ctx context.Context, position func() Position) context.Context {
	return context.WithValue(ctx, presenter{}, position)
}

// PresentFixed is Present for a position that does not move on.
func PresentFixed(ctx context.Context, p Position) context.Context {
	return Present(ctx, func() Position { return p })
}

// Presented returns the position that a call presents, if it presents any.
func Presented(ctx context.Context) (p Position, isPresented bool) {
	position, isPresented := ctx.Value(presenter{}).(func() Position)
	if isPresented {
		p = position()
	}
	return p, isPresented
}
