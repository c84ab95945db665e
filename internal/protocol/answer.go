package protocol

import (
	"context"
	"iter"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// Streamer is the fetches of a Service as a server makes them: each calls use
// once, with an answer that is read from the store as it is sent. So a call's
// memory does not depend on the size of its answer.
type Streamer interface {
	// StreamChanges leaves out the objects of the page up to after, in order of stamp and ID.
	StreamChanges(ctx context.Context, volume tree.ID, since, atLeast uint64, after Version, use func(Answer) error) error
	StreamSurvey(ctx context.Context, volume tree.ID, dirs []tree.ID, more int, atLeast uint64, use func(Answer) error) error
	StreamValidate(ctx context.Context, volume tree.ID, versions []Version, atLeast uint64, use func(Answer) error) error
	// StreamConflicts calls use for each record instead.
	StreamConflicts(ctx context.Context, volume tree.ID, use func(Conflict) error) error
}

// Answer is valid only during the call that it is given to.
type Answer struct {
	Stamp uint64
	// Volume is set for a page of changes.
	Volume Volume
	// Objects yields each object, and whether it starts a listing.
	Objects iter.Seq2[tree.Object, bool]
}

// All returns the objects.
func (a Answer) All() (all []tree.Object) {
	for o := range a.Objects {
		all = append(all, o)
	}
	return all
}
