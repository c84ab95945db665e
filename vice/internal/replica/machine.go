package replica

import (
	"errors"
	"io"

	"github.com/hashicorp/raft"

	"github.com/kubecoda/kubecoda/vice/internal/fsm"
)

// machine is the state machine as Raft wants it. Only Raft's own goroutine calls it.
type machine struct {
	replica *Replica
	// broken is the failure after which nothing more may be applied.
	broken error
}

var _ raft.ConfigurationStore = (*machine)(nil)

// Apply returns an error or nil.
func (m *machine) Apply(log *raft.Log) any {
	return m.step(func() error { return m.replica.state.Apply(log.Index, entryOf(log)) })
}

// StoreConfiguration is told of each committed change of members.
func (m *machine) StoreConfiguration(index uint64, _ raft.Configuration) {
	m.Apply(&raft.Log{Index: index, Type: raft.LogConfiguration})
}

// entryOf returns what a command or a change of members means to the state machine.
// The latter is a fence: chunks that were on a majority may no longer be.
func entryOf(log *raft.Log) []byte {
	if log.Type == raft.LogConfiguration {
		return fsm.Entry{Fence: true}.Encode()
	}
	return log.Data
}

// Restore loads the dump that the snapshot store has just received.
func (m *machine) Restore(io.ReadCloser) error { return m.step(m.replica.snapshots.LoadIncoming) }

func (m *machine) step(do func() error) error {
	if m.broken != nil {
		return m.broken
	}
	err := do()
	if err != nil && !errors.Is(err, fsm.ErrStale) {
		m.broken = err
		m.replica.config.Fail(err)
	}
	return err
}

// Snapshot has nothing to copy: see raftstore.Snapshots.
func (m *machine) Snapshot() (raft.FSMSnapshot, error) { return emptySnapshot{}, m.broken }

type emptySnapshot struct{}

func (emptySnapshot) Persist(raft.SnapshotSink) error { return nil }
func (emptySnapshot) Release()                        {}
