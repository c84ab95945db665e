package volume

import (
	"iter"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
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

// Plan implements certify.Volume. It sees only what has been flushed.
func (v *Volume) Plan(conflict tree.ID) edit.Plan {
	plan, _ := plans.Get(v.tx, conflict[:])
	return plan
}

// PutPlan implements certify.Volume.
func (v *Volume) PutPlan(conflict tree.ID, plan edit.Plan) { v.pending.plans[conflict] = plan }

// PutKeptFiles implements certify.Volume. Discard does not undo it.
func (v *Volume) PutKeptFiles(conflict tree.ID, files []protocol.KeptFile) {
	keptFiles.Put(v.tx, conflict[:], files)
}

// KeptFiles is as protocol.Service describes.
func (v *Volume) KeptFiles(conflict tree.ID) ([]protocol.KeptFile, error) {
	c, found := v.Conflict(conflict)
	if !found || c.Kind != protocol.SetKept {
		return nil, protocol.Errorf(protocol.ErrNoConflict, "the volume has no conflict %s that is about a set of changes", conflict)
	}
	if c.HasKeptCopy() {
		return edit.KeptFiles(v, c), nil
	}
	files, _ := keptFiles.Get(v.tx, conflict[:])
	return files, nil
}

func (v *Volume) flushConflicts() {
	for id, plan := range v.pending.plans {
		plans.Put(v.tx, id[:], plan)
	}
	for id, c := range v.pending.conflicts {
		if c == nil {
			conflicts.Delete(v.tx, id[:])
			keptFiles.Delete(v.tx, id[:])
		} else {
			conflicts.Put(v.tx, id[:], *c)
		}
		if c == nil || c.Kind == protocol.SetKept && !c.HasKeptCopy() {
			plans.Delete(v.tx, id[:])
		}
	}
}

// Conflicts yields the conflict records as they stand now.
func (v *Volume) Conflicts() iter.Seq[protocol.Conflict] {
	return func(yield func(protocol.Conflict) bool) {
		for _, c := range conflicts.Scan(v.tx, nil, nil) {
			if !yield(edit.Current(v, c)) {
				return
			}
			clear(v.stored) // or else it would grow with the answer
		}
	}
}

// ExpireConflicts removes the records that have outlived protocol.ConflictRetention.
func (v *Volume) ExpireConflicts(now int64) {
	for _, c := range conflicts.Scan(v.tx, nil, nil) {
		if c.Expires() && now-c.Time > int64(protocol.ConflictRetention) {
			v.DeleteConflict(c.ID)
		}
	}
}
