package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"
	"github.com/zeebo/blake3"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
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
	if !isOverruled || first > r.state.Applied() {
		return l.Log.DeleteRange(first, last)
	}
	return r.failAsDiverged()
}

func (r *Replica) failAsDiverged() error {
	err := errors.Join(errDiverged, identity{Disk: r.Disk(), Diverged: true}.save(r.db))
	r.config.Fail(err)
	return err
}

// A member that has forgotten a term can also help to elect a second leader in it. Raft takes two
// entries of one index and term to be equal, and would never notice. So whenever the leader
// changes, each member compares the end of its log with the others' logs.

const (
	comparedEntries = 32
	compareEvery    = time.Second
)

// DigestLog is protocol.Peer's.
func (r *Replica) DigestLog(last uint64) map[uint64]protocol.LogDigest {
	digests := map[uint64]protocol.LogDigest{}
	for back := range min(last, comparedEntries) {
		var entry raft.Log
		if r.log.GetLog(last-back, &entry) == nil { // otherwise the log has been trimmed, or is shorter
			sum := blake3.Sum256(entry.Data)
			digests[entry.Index] = protocol.LogDigest{Term: entry.Term, Hash: binary.BigEndian.Uint64(sum[:])}
		}
	}
	return digests
}

// runComparisons stops the member if its log differs from a majority's. last is where its log ended before Raft started.
func (r *Replica) runComparisons(last uint64) {
	for r.life.Err() == nil {
		_, _, reign := r.reign.get()
		for !r.compareLog(last) {
			select {
			case <-time.After(compareEvery):
			case <-r.life.Done():
				return
			}
		}
		select {
		case <-reign.Done():
		case <-r.life.Done():
		}
		last = r.log.Extent().Last
	}
}

// compareLog compares the entries up to last, and reports whether that has settled the matter.
func (r *Replica) compareLog(last uint64) (isSettled bool) {
	own := r.DigestLog(last)
	if _, isKept := own[last]; !isKept {
		return true
	}
	var voters, agreeing, differing int
	for _, member := range r.Members() {
		if !member.Voter {
			continue
		}
		if voters++; member.Link == nil {
			agreeing++
			continue
		}
		ctx, cancel := context.WithTimeout(r.life, greetTimeout)
		theirs, err := member.Link.Peer(member.Disk).DigestLog(ctx, last)
		cancel()
		_, hasLast := theirs[last]
		switch {
		case differ(own, theirs):
			differing++
		case hasLast, err == nil && r.state.Applied() > last, errors.Is(err, protocol.ErrTooOld):
			agreeing++
		}
	}
	if 2*differing > voters {
		_ = r.failAsDiverged() // which reports it
	}
	return 2*max(agreeing, differing) > voters
}

// differ reports whether two logs have different entries of one index and term.
func differ(own, theirs map[uint64]protocol.LogDigest) bool {
	for index, other := range theirs {
		if entry, isKnown := own[index]; isKnown && entry.Term == other.Term && entry.Hash != other.Hash {
			return true
		}
	}
	return false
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
