package volume

import (
	"iter"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
)

// Conflict returns one conflict record as it was stored.
func (v *Volume) Conflict(id tree.ID) (protocol.Conflict, bool) {
	switch c, isEdited := v.pending.conflicts[id]; {
	case !isEdited:
		return conflicts.Get(v.tx, id[:])
	case c == nil:
		return protocol.Conflict{}, false
	default:
		return *c, true
	}
}

// PutConflict adds or replaces a conflict record.
func (v *Volume) PutConflict(c protocol.Conflict) {
	v.DeleteConflict(c.ID)
	v.pending.conflicts[c.ID] = &c
	v.state.Conflicts += count(c.State == protocol.Open)
	v.changed = true
}

// DeleteConflict removes a conflict record, if there is one.
func (v *Volume) DeleteConflict(id tree.ID) {
	if old, found := v.Conflict(id); found {
		v.pending.conflicts[id] = nil
		v.state.Conflicts -= count(old.State == protocol.Open)
		v.changed = true
	}
}

func (v *Volume) flushConflicts() {
	for id, c := range v.pending.conflicts {
		if c == nil {
			conflicts.Delete(v.tx, id[:])
		} else {
			conflicts.Put(v.tx, id[:], *c)
		}
	}
}

// Conflicts yields the conflict records as they stand now.
func (v *Volume) Conflicts() iter.Seq[protocol.Conflict] {
	return func(yield func(protocol.Conflict) bool) {
		for _, c := range conflicts.Scan(v.tx, nil, nil) {
			if !yield(certify.Current(v, c)) {
				return
			}
			clear(v.stored) // or else it would grow with the answer
		}
	}
}

// ExpireConflicts removes the records that have outlived protocol.ConflictRetention.
func (v *Volume) ExpireConflicts(now int64) {
	for _, c := range conflicts.Scan(v.tx, nil, nil) {
		if !c.HasKeptCopy() && now-c.Time > int64(protocol.ConflictRetention) {
			v.DeleteConflict(c.ID)
		}
	}
}
