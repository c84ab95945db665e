package kv

import (
	"bytes"
	"hash/maphash"
	"sync/atomic"
)

// Memo is a Table that does not decode again the rows that it has read or written a moment
// ago. It knows them by their encoding, so it is never stale. Those rows share their slices,
// maps and pointers, so callers must not change what those refer to.
type Memo[V any] struct {
	Table[V]

	slots [256]atomic.Pointer[decoded[V]]
}

type decoded[V any] struct {
	data []byte
	row  V
}

var memoSeed = maphash.MakeSeed()

func (m *Memo[V]) slot(data []byte) *atomic.Pointer[decoded[V]] {
	return &m.slots[maphash.Bytes(memoSeed, data)%uint64(len(m.slots))]
}

// Get returns the row at key, or the zero V and false.
func (m *Memo[V]) Get(tx *Tx, key []byte) (row V, found bool) {
	m.read(tx, key, func(data []byte) {
		slot := m.slot(data)
		if known := slot.Load(); known != nil && bytes.Equal(known.data, data) {
			row, found = known.row, true
		} else if row, found = m.decode(tx, key, data); found {
			slot.Store(&decoded[V]{data: bytes.Clone(data), row: row})
		}
	})
	return row, found
}

// Put sets the row at key.
func (m *Memo[V]) Put(tx *Tx, key []byte, row V) {
	data := m.write(tx, key, row)
	m.slot(data).Store(&decoded[V]{data: data, row: row})
}
