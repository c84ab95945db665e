// Package fsm applies committed entries to the store: it is the replicated
// state machine, without Raft.
//
// An entry is a set of rows that some leader prepared. It says which state it
// was prepared on, and every member refuses it alike if that state has changed
// since. So neither a commit whose caller gave up nor a change of leader can
// put rows on a state that they were not made for.
package fsm

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/fxamacker/cbor/v2"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Rows whose keys start with a lower-case letter are replicated. The others
// are the member's own.
const (
	writes    kv.Table[uint64]   = 'w' // by subject: the index of the last entry that changed it
	fences    kv.Table[uint64]   = 'f' // one row: the index of the last fence
	positions kv.Table[position] = 'P' // one row
)

// position says how far the replicated rows have come.
type position struct {
	Applied uint64 `cbor:"1,keyasint"`
	// Loading says that the rows are partly those of a dump, and unusable.
	Loading bool `cbor:"2,keyasint,omitzero"`
}

// ErrStale refuses an entry that was prepared on a state that is gone.
var ErrStale = errors.New("the state changed while a commit was being prepared")

// Entry is one step of the state machine. The zero Entry changes nothing.
type Entry struct {
	// Subjects stand for all that the preparation read or wrote: volumes, mostly.
	Subjects []tree.ID `cbor:"1,keyasint,omitempty"`
	// Basis is what Applied returned before the preparation began.
	Basis   uint64     `cbor:"2,keyasint,omitzero"`
	Changes kv.Changes `cbor:"3,keyasint,omitempty"`
	// Fence makes every entry stale whose preparation began before this one is applied.
	Fence bool `cbor:"4,keyasint,omitzero"`
}

// Encode returns the entry as Apply takes it.
func (e Entry) Encode() []byte {
	data, _ := cbor.Marshal(e) // its fields can all be encoded
	return data
}

// StateMachine is safe for concurrent use, but Apply and Load take one caller at a time.
type StateMachine struct {
	db      *kv.DB
	changed func(subject tree.ID)
	commits atomic.Int64

	mu       sync.Mutex
	position position
	advanced chan struct{}
}

// Open returns the state machine in db. It calls changed for each subject of an entry
// once the entry can be read.
func Open(db *kv.DB, changed func(subject tree.ID)) (*StateMachine, error) {
	m := &StateMachine{db: db, changed: changed, advanced: make(chan struct{})}
	return m, db.View(nil, func(tx *kv.Tx) error {
		m.position, _ = positions.Get(tx, nil)
		return nil
	})
}

// Check fails if tx, of any scope, sees rows that are being replaced.
func Check(tx *kv.Tx) (err error) {
	tx.In(nil, func(tx *kv.Tx) {
		if at, _ := positions.Get(tx, nil); at.Loading {
			err = protocol.Errorf(protocol.ErrUnavailable, "this member is being rebuilt from the others")
		}
	})
	return err
}

// Applied returns the index of the last entry that was applied or refused.
func (m *StateMachine) Applied() uint64 {
	applied, _ := m.Watch()
	return applied
}

// Watch returns Applied, and a channel that is closed when that has risen.
func (m *StateMachine) Watch() (applied uint64, advanced <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.position.Applied, m.advanced
}

// Await returns once Applied is index or more.
func (m *StateMachine) Await(ctx context.Context, index uint64) error {
	for {
		applied, advanced := m.Watch()
		if applied >= index {
			return nil
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (m *StateMachine) advance(to position) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.position = to
	close(m.advanced)
	m.advanced = make(chan struct{})
}

// Apply applies the encoded entry that has the given index, unless the state machine
// is already past it. The commit is not synced: the log can repeat it. After
// an error other than ErrStale, no later entry may be applied.
func (m *StateMachine) Apply(index uint64, data []byte) error {
	if index <= m.Applied() {
		return nil
	}
	var (
		entry Entry
		stale bool
	)
	err := m.db.Update(nil, func(tx *kv.Tx) (err error) {
		if err := Check(tx); err != nil {
			return err
		}
		var whole bool
		if entry, whole, err = decode(tx, data); err != nil {
			return fmt.Errorf("it is damaged: %w", err)
		}
		positions.Put(tx, nil, position{Applied: index})
		if stale = !whole || isStale(tx, entry); stale {
			return nil
		}
		tx.Replay(entry.Changes)
		for _, subject := range entry.Subjects {
			writes.Put(tx, subject[:], index)
		}
		if entry.Fence {
			fences.Put(tx, nil, index)
			dropPieces(tx)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("applying entry %d of the log: %w", index, err)
	}
	m.advance(position{Applied: index})
	if stale {
		return ErrStale
	}
	if len(entry.Changes) > 0 {
		m.commits.Add(1)
	}
	for _, subject := range entry.Subjects {
		m.changed(subject)
	}
	return nil
}

// Commits counts the entries that have changed rows since Open.
func (m *StateMachine) Commits() int64 { return m.commits.Load() }

// IsStale reports whether Apply would refuse entry now.
func (m *StateMachine) IsStale(entry Entry) (stale bool) {
	_ = m.db.View(nil, func(tx *kv.Tx) error { // a store that fails stops Apply, which reports it
		stale = isStale(tx, entry)
		return nil
	})
	return stale
}

// LastFence returns the index of the last fence.
func (m *StateMachine) LastFence() (index uint64) {
	_ = m.db.View(nil, func(tx *kv.Tx) error { // as above
		index, _ = fences.Get(tx, nil)
		return nil
	})
	return index
}

func isStale(tx *kv.Tx, entry Entry) bool {
	if len(entry.Subjects) == 0 {
		return false
	}
	last, _ := fences.Get(tx, nil)
	for _, subject := range entry.Subjects {
		written, _ := writes.Get(tx, subject[:])
		last = max(last, written)
	}
	return last > entry.Basis
}
