package replica

import (
	"errors"
	"fmt"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/vice/internal/raftstore"
)

// Raft takes it that no member forgets. One whose disk is put back from a copy does, and may then
// help to elect a leader that lacks commits. The nodes send those again. A member that has applied
// them cannot undo that, so it is rebuilt, as after damage.

var errDiverged = fmt.Errorf("%w: it has commits that its group has lost, since another member's disk was put back from a copy", kv.ErrDamaged)

// guardedLog stops the member when a leader has it drop an entry that it has applied.
type guardedLog struct {
	*raftstore.Log
	replica *Replica
}

// DeleteRange implements raft.LogStore. Raft trims the log only up to a snapshot, so a range
// that starts beyond the last snapshot is one that a leader has overruled.
func (l guardedLog) DeleteRange(first, last uint64) error {
	r := l.replica
	snapshots, err := r.snapshots.List()
	if err != nil {
		return err
	}
	isOverruled := len(snapshots) == 0 || first > snapshots[0].Index
	if !isOverruled || first > r.ledger.Applied() {
		return l.Log.DeleteRange(first, last)
	}
	err = errors.Join(errDiverged, identity{Disk: r.Disk(), Diverged: true}.save(r.db))
	r.config.Fail(err)
	return err
}

// CheckHistory returns a kv.ErrDamaged if the member in db has been found to differ from its group.
func CheckHistory(db *kv.DB) error {
	return db.View(nil, func(tx *kv.Tx) error {
		if id, _ := identities.Get(tx, nil); id.Diverged {
			return errDiverged
		}
		return nil
	})
}
