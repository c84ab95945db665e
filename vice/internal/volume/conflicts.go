package volume

import (
	"cmp"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
)

// Conflict returns one conflict record as it was stored.
func (v *Volume) Conflict(id tree.ID) (protocol.Conflict, bool) { return conflicts.Get(v.tx, id[:]) }

// PutConflict adds or replaces a conflict record.
func (v *Volume) PutConflict(c protocol.Conflict) {
	v.DeleteConflict(c.ID)
	conflicts.Put(v.tx, c.ID[:], c)
	v.state.Conflicts += count(c.State == protocol.Open)
	v.changed = true
}

// DeleteConflict removes a conflict record, if there is one.
func (v *Volume) DeleteConflict(id tree.ID) {
	if old, found := v.Conflict(id); found {
		conflicts.Delete(v.tx, id[:])
		v.state.Conflicts -= count(old.State == protocol.Open)
		v.changed = true
	}
}

// Conflicts returns the conflict records as they stand now, oldest first.
func (v *Volume) Conflicts() (all []protocol.Conflict) {
	for _, c := range conflicts.Scan(v.tx, nil, nil) {
		all = append(all, certify.Current(v, c))
	}
	slices.SortStableFunc(all, func(a, b protocol.Conflict) int {
		return cmp.Or(cmp.Compare(a.Time, b.Time), cmp.Compare(a.Path, b.Path))
	})
	return all
}

// ExpireConflicts removes the records that have outlived protocol.ConflictRetention.
func (v *Volume) ExpireConflicts(now int64) {
	for _, c := range conflicts.Scan(v.tx, nil, nil) {
		if !c.HasKeptCopy() && now-c.Time > int64(protocol.ConflictRetention) {
			v.DeleteConflict(c.ID)
		}
	}
}
