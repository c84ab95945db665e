package volume

import (
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func TestOpenRecordThatHoldsAnOnlyCopyStays(t *testing.T) {
	s, id := newShelf(t, protocol.Settings{})
	defer s.db.Close()
	xattr := tree.Record{Op: tree.OpSet, Attribute: "user.note", Value: tree.Value{Bytes: "only here", Present: true}}
	for name, c := range map[string]struct {
		state  protocol.ConflictState
		record tree.Record
		stays  bool
	}{
		"an extended attribute": {protocol.Open, xattr, true},
		"once it is resolved":   {protocol.Resolved, xattr, false},
		"its removal":           {protocol.Open, tree.Record{Op: tree.OpSet, Attribute: "user.note"}, false},
		"a mode":                {protocol.Open, tree.Record{Op: tree.OpSet, Attribute: tree.Mode}, false},
	} {
		conflict := protocol.Conflict{ID: s.mint.Next(), Kind: protocol.NotSet, State: c.state, Record: c.record}
		s.with(id, func(v *Volume) { v.PutConflict(conflict) })
		s.with(id, func(v *Volume) { v.ExpireConflicts(int64(2 * protocol.ConflictRetention)) })
		s.with(id, func(v *Volume) {
			if _, found := v.Conflict(conflict.ID); found != c.stays {
				t.Errorf("the record of %s stays: %v", name, found)
			}
		})
	}
}
