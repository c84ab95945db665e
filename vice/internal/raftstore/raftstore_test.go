package raftstore

import (
	"errors"
	"io"
	"os"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/fsm"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open opens what a member has in db, as after a restart.
func open(t *testing.T, db *kv.DB, dir string) *Snapshots {
	t.Helper()
	state, err := fsm.Open(db, func(tree.ID) {})
	check(t, err)
	log, err := OpenLog(db, func(int64) error { return nil }, func(err error) { t.Error(err) })
	check(t, err)
	s, err := OpenSnapshots(dir, log, state)
	check(t, err)
	return s
}

// newMember has the entries 1 to last of term 1 in its log, 10 bytes each.
func newMember(t *testing.T, last uint64) *Snapshots {
	t.Helper()
	db, err := kv.OpenMemory()
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	s := open(t, db, t.TempDir())
	for index := range last {
		check(t, s.log.StoreLog(&raft.Log{Index: index + 1, Term: 1, Data: make([]byte, 10)}))
	}
	return s
}

func TestLogIsCutAtEitherEnd(t *testing.T) {
	s := newMember(t, 9)
	check(t, errors.Join(s.log.DeleteRange(0, 2), s.log.DeleteRange(8, 9)))
	log := open(t, s.log.db, s.dir).log
	if got := log.Extent(); got != (Extent{First: 3, Last: 7, Bytes: 50}) {
		t.Errorf("the log has %+v", got)
	}
	for index, want := range map[uint64]error{2: raft.ErrLogNotFound, 3: nil, 7: nil, 8: raft.ErrLogNotFound} {
		if err := log.GetLog(index, new(raft.Log)); !errors.Is(err, want) {
			t.Errorf("entry %d gives %v, want %v", index, err, want)
		}
	}
}

func TestOwnSnapshotWritesNoFile(t *testing.T) {
	s := newMember(t, 3)
	sink, err := s.Create(1, 3, 1, raft.Configuration{}, 1, nil)
	check(t, errors.Join(err, sink.Close()))
	metas, err := open(t, s.log.db, s.dir).List()
	if files, _ := os.ReadDir(s.dir); err != nil || len(metas) != 1 || metas[0].Index != 3 || len(files) > 0 {
		t.Errorf("the snapshots are %v (%v), and the files %v", metas, err, files)
	}
}

func TestDumpThatHasArrivedSurvivesACrashAndReplacesTheLog(t *testing.T) {
	leader, follower := newMember(t, 0), newMember(t, 5)
	check(t, leader.state.Apply(60, fsm.Entry{}.Encode()))
	dump, size, err := leader.Dump()
	check(t, err)
	defer dump.Close()
	sink, err := follower.Create(1, 50, 2, raft.Configuration{}, 1, nil)
	check(t, err)
	_, err = io.CopyN(sink, dump, size)
	check(t, errors.Join(err, sink.Close()))

	follower = open(t, follower.log.db, follower.dir) // before Raft has had it loaded
	var last raft.Log
	check(t, follower.log.GetLog(50, &last))
	if got := follower.log.Extent(); follower.state.Applied() != 60 || got.First != 50 || last.Term != 2 {
		t.Errorf("the member has applied %d, and its log has %+v and ends with %+v", follower.state.Applied(), got, last)
	}
}

func TestDumpWhoseRowsWouldNotFitIsRefused(t *testing.T) {
	const room = 100_000
	leader, follower := newMember(t, 0), newMember(t, 5)
	rows, err := leader.log.db.Prepare(nil, func(tx *kv.Tx) error {
		kv.Table[[]byte]('z').Put(tx, nil, make([]byte, 2*room))
		return nil
	})
	check(t, errors.Join(err, leader.state.Apply(60, fsm.Entry{Changes: rows}.Encode())))
	dump, _, err := leader.Dump()
	check(t, err)
	defer dump.Close()
	follower.log.room = func(bytes int64) error {
		if bytes > room {
			return protocol.ErrNoSpace
		}
		return nil
	}
	sink, err := follower.Create(1, 50, 2, raft.Configuration{}, 1, nil)
	check(t, err)
	_, err = io.Copy(sink, dump)
	check(t, err)
	if err := sink.Close(); !errors.Is(err, protocol.ErrNoSpace) {
		t.Errorf("keeping the dump gave %v", err)
	}
	if files, _ := os.ReadDir(follower.dir); len(files) > 0 || follower.log.Extent().Last != 5 {
		t.Errorf("the member has the files %v and the log %+v", files, follower.log.Extent())
	}
}

func TestFullDiskTakesTheEntriesThatReplaceATruncatedEnd(t *testing.T) {
	log := newMember(t, 9).log
	log.room = func(int64) error { return protocol.ErrNoSpace }
	isRefused := func(index uint64) bool {
		return errors.Is(log.StoreLog(&raft.Log{Index: index, Term: 2}), protocol.ErrNoSpace)
	}
	if check(t, log.DeleteRange(1, 2)); !isRefused(10) {
		t.Error("a trim of the log's start let an entry in")
	}
	if check(t, log.DeleteRange(7, 9)); isRefused(7) || !isRefused(8) {
		t.Errorf("after the truncation the log has %+v", log.Extent())
	}
}
