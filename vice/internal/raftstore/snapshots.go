package raftstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/vice/internal/fsm"
)

const (
	// incomingName is a dump that has arrived whole and has yet to be loaded.
	incomingName = "incoming.dump"
	partialGlob  = "*.partial"
)

// mark is a snapshot. It only says that the state machine has come at least so far.
type mark struct {
	Index              uint64 `cbor:"1,keyasint"`
	Term               uint64 `cbor:"2,keyasint"`
	Configuration      []byte `cbor:"3,keyasint"`
	ConfigurationIndex uint64 `cbor:"4,keyasint"`
}

func (m mark) meta() *raft.SnapshotMeta {
	return &raft.SnapshotMeta{
		Version: raft.SnapshotVersionMax, ID: m.id(), Index: m.Index, Term: m.Term,
		Configuration: raft.DecodeConfiguration(m.Configuration), ConfigurationIndex: m.ConfigurationIndex,
	}
}

func (m mark) id() string { return fmt.Sprintf("%d-%d", m.Term, m.Index) }

// Snapshots implements raft.SnapshotStore in constant time and space. The
// state machine is durable, so a snapshot has no bytes of its own; a member that needs
// one is sent a Dump, which may be newer than the snapshot says. That is
// harmless, since the state machine passes over entries that it already has.
type Snapshots struct {
	log   *Log
	state *fsm.StateMachine
	dir   string
}

// OpenSnapshots keeps dumps in dir, and finishes loading one that a crash interrupted.
func OpenSnapshots(dir string, log *Log, state *fsm.StateMachine) (*Snapshots, error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if partial, _ := filepath.Match(partialGlob, entry.Name()); partial {
			err = errors.Join(err, os.Remove(filepath.Join(dir, entry.Name())))
		}
	}
	s := &Snapshots{log: log, state: state, dir: dir}
	return s, errors.Join(err, s.LoadIncoming())
}

// LoadIncoming loads the dump that another member has sent, if there is one.
func (s *Snapshots) LoadIncoming() error {
	file, err := os.Open(filepath.Join(s.dir, incomingName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := errors.Join(s.state.Load(file), file.Close()); err != nil {
		return err
	}
	return os.Remove(file.Name())
}

// Dump returns the state machine's rows in a file that has no name, and their size.
func (s *Snapshots) Dump() (io.ReadCloser, int64, error) {
	file, err := os.CreateTemp(s.dir, partialGlob)
	if err != nil {
		return nil, 0, err
	}
	var size int64
	if err = os.Remove(file.Name()); err == nil {
		err = s.state.Dump(roomWriter{file, s.log.room})
	}
	if err == nil {
		size, err = file.Seek(0, io.SeekCurrent)
	}
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, size, nil
}

// roomWriter stops before the disk is full.
type roomWriter struct {
	io.Writer
	room func(bytes int64) error
}

func (w roomWriter) Write(p []byte) (int, error) {
	if err := w.room(int64(len(p))); err != nil {
		return 0, err
	}
	return w.Writer.Write(p)
}

// List implements raft.SnapshotStore.
func (s *Snapshots) List() (metas []*raft.SnapshotMeta, err error) {
	err = s.log.db.View(scope, func(tx *kv.Tx) error {
		if m, found := snapshots.Get(tx, nil); found {
			metas = append(metas, m.meta())
		}
		return nil
	})
	return metas, err
}

// Open implements raft.SnapshotStore. It returns the newest snapshot, with no bytes.
func (s *Snapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	metas, err := s.List()
	if len(metas) == 0 {
		return nil, nil, errors.Join(err, fmt.Errorf("there is no snapshot %s", id))
	}
	return metas[0], io.NopCloser(new(bytes.Reader)), nil
}

// Create implements raft.SnapshotStore.
func (s *Snapshots) Create(_ raft.SnapshotVersion, index, term uint64, configuration raft.Configuration, configurationIndex uint64, _ raft.Transport) (raft.SnapshotSink, error) {
	return &sink{snapshots: s, mark: mark{
		Index: index, Term: term, Configuration: raft.EncodeConfiguration(configuration), ConfigurationIndex: configurationIndex,
	}}, nil
}

// Restart replaces the log with a snapshot at index, which the state machine has
// applied, in a new term. It commits also, of any scope, together with that.
func (s *Snapshots) Restart(index uint64, configuration raft.Configuration, also func(*kv.Tx)) error {
	key := []byte("CurrentTerm") // Raft's
	term, err := s.log.GetUint64(key)
	if err != nil {
		return err
	}
	return s.log.update(func(tx *kv.Tx, extent *Extent) {
		extent.cut(tx, 0, extent.Last)
		extent.put(tx, index, entry{Term: term + 1, Type: raft.LogNoop})
		values.Put(tx, key, kv.Number(term+1))
		snapshots.Put(tx, nil, mark{Index: index, Term: term + 1, Configuration: raft.EncodeConfiguration(configuration), ConfigurationIndex: index})
		tx.In(nil, also)
	})
}

// sink gets no bytes for a snapshot of this member, and a dump for another's.
type sink struct {
	snapshots *Snapshots
	mark      mark
	dump      *os.File
}

func (s *sink) ID() string { return s.mark.id() }

func (s *sink) Write(p []byte) (n int, err error) {
	if s.dump == nil {
		if s.dump, err = os.CreateTemp(s.snapshots.dir, partialGlob); err != nil {
			return 0, err
		}
	}
	return roomWriter{s.dump, s.snapshots.log.room}.Write(p)
}

func (s *sink) Cancel() error {
	if s.dump == nil {
		return nil
	}
	return errors.Join(s.dump.Close(), os.Remove(s.dump.Name()))
}

// Close makes the dump durable before the mark that relies on it.
func (s *sink) Close() error {
	if s.dump != nil {
		if err := s.keepDump(); err != nil {
			return errors.Join(err, s.Cancel())
		}
	}
	return s.snapshots.log.update(func(tx *kv.Tx, extent *Extent) {
		if old, _ := snapshots.Get(tx, nil); old.Index > s.mark.Index {
			tx.Fail(fmt.Errorf("snapshot %s is older than %s", s.mark.id(), old.id()))
			return
		}
		snapshots.Put(tx, nil, s.mark)
		if s.dump != nil {
			// Raft would keep entries from before the snapshot, which may never
			// have been committed, and could later hand them on. Of the last it
			// needs the term, to match what follows.
			extent.cut(tx, 0, s.mark.Index)
			extent.put(tx, s.mark.Index, entry{Term: s.mark.Term, Type: raft.LogNoop})
		}
	})
}

func (s *sink) keepDump() error {
	if _, err := s.dump.Seek(0, io.SeekStart); err != nil {
		return err
	}
	_, size, err := fsm.Verify(s.dump)
	if err == nil {
		err = s.snapshots.log.room(size) // once it is kept, the member cannot start without loading it
	}
	if err != nil {
		return err
	}
	if err := errors.Join(s.dump.Sync(), s.dump.Close()); err != nil {
		return err
	}
	if err := os.Rename(s.dump.Name(), filepath.Join(s.snapshots.dir, incomingName)); err != nil {
		return err
	}
	return datadir.Sync(s.snapshots.dir)
}
