package kv

import (
	"encoding/binary"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/tidwall/btree"

	"github.com/kubecoda/kubecoda/internal/failpoint"
)

// layer holds rows that hide those below it. Nil stands for a deleted row.
type layer = btree.Map[string, []byte]

// buffer holds a store's latest commits, and hands them to Pebble many at a time.
//
// A commit of Pebble's wakes two other threads, and leaves a version of each row that
// later reads must step over. A run of file operations changes the same few rows
// again and again, so here it costs one write each, and Pebble sees only the outcome.
type buffer struct {
	pebble  *pebble.DB
	options *pebble.WriteOptions
	// limit bounds the bytes of the commits that wait.
	limit int
	// drained is called whenever Pebble has all commits so far, and before the next.
	drained func()
	// isOn is set once commits are to wait here.
	isOn atomic.Bool
	// next is the number that Pebble gives its next write. It ties the commits in recent to their place in the log.
	next atomic.Uint64

	// committing is held to change anything.
	committing sync.Mutex
	recent     *recent // nil in memory
	size       int
	scratch    pebble.Batch

	mu   sync.RWMutex
	rows layer
}

func (b *buffer) get(key string) (data []byte, found bool) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.rows.Get(key)
}

// freeze returns the waiting rows and an iterator of Pebble's, as of one moment.
func (b *buffer) freeze(bounds *pebble.IterOptions) (*layer, *pebble.Iterator, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	below, err := b.pebble.NewIter(bounds)
	return copyOf(&b.rows, bounds), below, err
}

// copyOf returns at least the rows within bounds. A few are copied at once, since a
// lazy copy of all has the next writes copy whole nodes.
func copyOf(rows *layer, bounds *pebble.IterOptions) *layer {
	const few = 16
	part := new(layer)
	rows.Ascend(string(bounds.LowerBound), func(key string, data []byte) bool {
		if bounds.UpperBound != nil && key >= string(bounds.UpperBound) {
			return false
		}
		part.Load(key, data)
		return part.Len() <= few
	})
	if part.Len() > few {
		return rows.Copy()
	}
	return part
}

// fill adds a layer to a batch, which cannot fail as it has no index.
func fill(batch *pebble.Batch, rows *layer) *pebble.Batch {
	for key, data := range rows.Scan {
		_ = set(batch, []byte(key), data)
	}
	return batch
}

func set(batch *pebble.Batch, key, data []byte) error {
	if data == nil {
		return batch.Delete(key, nil)
	}
	return batch.Set(key, data, nil)
}

// commit adds rows. What is too large to wait, or finds the disk full, goes to Pebble.
func (b *buffer) commit(rows *layer) error {
	b.committing.Lock()
	defer b.committing.Unlock()
	defer b.scratch.Reset() // which lets go of a large one's memory
	changes := fill(&b.scratch, rows).Repr()
	if b.size+len(changes) > b.limit {
		if err := b.drainLocked(); err != nil {
			return err
		}
	}
	if len(changes) > b.limit {
		return b.commitLayer(rows)
	}
	binary.LittleEndian.PutUint64(changes, b.next.Load()) // where a batch has its number
	if b.size += len(changes); b.recent.append(changes) != nil {
		b.size = b.limit // nothing may follow a part of a record
		if err := b.drainLocked(); err != nil {
			return err
		}
		return b.commitLayer(rows)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for key, data := range rows.Scan {
		b.rows.Set(key, data)
	}
	return nil
}

func (b *buffer) commitLayer(rows *layer) error {
	batch := fill(b.pebble.NewBatch(), rows)
	defer func() { _ = batch.Close() }() // fails only when closed twice
	return b.commitBatch(batch)
}

func (b *buffer) commitBatch(batch *pebble.Batch) error {
	if err := batch.Commit(b.options); err != nil {
		return err
	}
	b.next.Store(uint64(batch.SeqNum()) + uint64(batch.Count()))
	return nil
}

// bypass commits a batch of Pebble's, after all that waits.
func (b *buffer) bypass(batch *pebble.Batch) error {
	if b.isOn.Load() {
		b.committing.Lock()
		defer b.committing.Unlock()
		if err := b.drainLocked(); err != nil {
			return err
		}
	}
	return b.commitBatch(batch)
}

// drain hands Pebble all commits so far.
func (b *buffer) drain() error {
	b.committing.Lock()
	defer b.committing.Unlock()
	return b.drainLocked()
}

// A crash before recent is emptied has its commits applied again, which changes
// nothing: no later one has reached Pebble.
func (b *buffer) drainLocked() error {
	if b.size > 0 {
		if err := b.commitLayer(&b.rows); err != nil {
			return err
		}
		failpoint.Pass("drained the store's buffer")
		if err := b.recent.empty(); err != nil {
			b.size = b.limit
			return err
		}
		b.mu.Lock()
		b.rows, b.size = layer{}, 0
		b.mu.Unlock()
	}
	if b.drained != nil {
		b.drained()
	}
	return nil
}
