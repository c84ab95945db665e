// Package raftstore keeps Raft's log, votes and snapshots in the store that
// also holds the state machine. That store never keeps a commit without the earlier
// ones, so the log cannot be cut beyond what the state machine durably has.
package raftstore

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/kubecoda/kubecoda/internal/failpoint"
	"github.com/kubecoda/kubecoda/internal/kv"
)

// The tables of scope.
const (
	entries   kv.Table[entry]  = 'e' // by index
	extents   kv.Table[Extent] = 'x' // one row
	values    kv.Table[[]byte] = 'v' // by Raft's own keys
	snapshots kv.Table[mark]   = 's' // one row
)

var scope = []byte{'R'}

type entry struct {
	Term uint64       `cbor:"1,keyasint"`
	Type raft.LogType `cbor:"2,keyasint,omitzero"`
	Data []byte       `cbor:"3,keyasint,omitempty"`
}

// Extent says what the log holds: every index from First to Last, or none if they are 0.
type Extent struct {
	First uint64 `cbor:"1,keyasint"`
	Last  uint64 `cbor:"2,keyasint"`
	Bytes int64  `cbor:"3,keyasint"`
}

// Log implements raft.LogStore and raft.StableStore. Its writes are durable.
type Log struct {
	db   *kv.DB
	room func(bytes int64) error
	fail func(error)

	mu     sync.Mutex
	extent Extent
	// isTruncated is set from a cut at the log's end until the next append.
	isTruncated atomic.Bool
	// broken is a failed sync, after which later ones prove nothing.
	broken atomic.Pointer[error]
}

// OpenLog returns the log in db. It appends only what room agrees to, and
// calls fail if the disk can no longer be trusted.
func OpenLog(db *kv.DB, room func(bytes int64) error, fail func(error)) (*Log, error) {
	l := &Log{db: db, room: room, fail: fail}
	return l, db.View(scope, func(tx *kv.Tx) error {
		l.extent, _ = extents.Get(tx, nil)
		return nil
	})
}

// update commits a change to the rows and the extent, and syncs.
func (l *Log) update(change func(*kv.Tx, *Extent)) error {
	l.mu.Lock()
	extent := l.extent
	err := l.db.Update(scope, func(tx *kv.Tx) error {
		change(tx, &extent)
		extents.Put(tx, nil, extent)
		return nil
	})
	if err == nil {
		l.extent = extent
	}
	l.mu.Unlock()
	if err != nil {
		return err
	}
	failpoint.Pass("about to sync Raft's log")
	if err := l.db.Sync(); err != nil {
		err = fmt.Errorf("the disk has failed to sync the log: %w", err)
		l.broken.Store(&err)
		l.fail(err)
	}
	if broken := l.broken.Load(); broken != nil {
		return *broken
	}
	return nil
}

// Extent returns what the log holds.
func (l *Log) Extent() Extent {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.extent
}

// FirstIndex implements raft.LogStore.
func (l *Log) FirstIndex() (uint64, error) { return l.Extent().First, nil }

// LastIndex implements raft.LogStore.
func (l *Log) LastIndex() (uint64, error) { return l.Extent().Last, nil }

// GetLog implements raft.LogStore.
func (l *Log) GetLog(index uint64, log *raft.Log) error {
	return l.db.View(scope, func(tx *kv.Tx) error {
		e, found := entries.Get(tx, kv.Number(index))
		if !found {
			return raft.ErrLogNotFound
		}
		*log = raft.Log{Index: index, Term: e.Term, Type: e.Type, Data: e.Data}
		return nil
	})
}

// StoreLog implements raft.LogStore.
func (l *Log) StoreLog(log *raft.Log) error { return l.StoreLogs([]*raft.Log{log}) }

// StoreLogs implements raft.LogStore. It never refuses the entries that replace a truncated
// end: Raft would go on believing that it has the old ones, and stall or panic.
func (l *Log) StoreLogs(logs []*raft.Log) error {
	var size int64
	for _, log := range logs {
		size += int64(len(log.Data))
	}
	refusal := l.room(size)
	if isReplacement := l.isTruncated.Swap(false); refusal != nil && !isReplacement {
		return refusal
	}
	return l.update(func(tx *kv.Tx, extent *Extent) {
		for _, log := range logs {
			extent.put(tx, log.Index, entry{Term: log.Term, Type: log.Type, Data: log.Data})
		}
	})
}

func (x *Extent) put(tx *kv.Tx, index uint64, e entry) {
	entries.Put(tx, kv.Number(index), e)
	if x.First == 0 || index < x.First {
		x.First = index
	}
	x.Last, x.Bytes = max(x.Last, index), x.Bytes+int64(len(e.Data))
}

// DeleteRange implements raft.LogStore. Raft cuts only at the ends.
func (l *Log) DeleteRange(first, last uint64) error {
	return l.update(func(tx *kv.Tx, extent *Extent) {
		if last >= extent.Last {
			l.isTruncated.Store(true)
		}
		extent.cut(tx, first, last)
	})
}

func (x *Extent) cut(tx *kv.Tx, first, last uint64) {
	if first, last = max(first, x.First), min(last, x.Last); first > last || x.Last == 0 {
		return
	}
	for key, e := range entries.Scan(tx, nil, kv.Number(first)) {
		if kv.NumberOf(key) > last {
			break
		}
		entries.Delete(tx, key)
		x.Bytes -= int64(len(e.Data))
	}
	switch {
	case first == x.First && last == x.Last:
		*x = Extent{}
	case first == x.First:
		x.First = last + 1
	default:
		x.Last = first - 1
	}
}

// Set implements raft.StableStore.
func (l *Log) Set(key, value []byte) error {
	return l.update(func(tx *kv.Tx, _ *Extent) { values.Put(tx, key, value) })
}

// Get implements raft.StableStore.
func (l *Log) Get(key []byte) (value []byte, err error) {
	err = l.db.View(scope, func(tx *kv.Tx) error {
		value, _ = values.Get(tx, key)
		return nil
	})
	return value, err
}

// SetUint64 implements raft.StableStore.
func (l *Log) SetUint64(key []byte, value uint64) error { return l.Set(key, kv.Number(value)) }

// GetUint64 implements raft.StableStore.
func (l *Log) GetUint64(key []byte) (uint64, error) {
	value, err := l.Get(key)
	if len(value) != 8 {
		return 0, err
	}
	return kv.NumberOf(value), err
}
