package kv

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// Tx reads rows and, within Update or Prepare, writes them. It sees its own
// writes.
//
// Its methods return no errors. After a failure reads find nothing, and the
// call that made the Tx returns that failure and commits nothing.
type Tx struct {
	rows  *access
	scope []byte
	err   error
}

// Changes are the writes of a prepared transaction, in Pebble's batch format.
type Changes []byte

// Fail dooms the transaction, unless err is nil.
func (tx *Tx) Fail(err error) {
	if tx.err == nil && err != nil {
		tx.err = explain(err)
	}
}

// result prefers the store's failure to an error that may be its consequence.
func (tx *Tx) result(err error) error {
	if tx.err != nil {
		return tx.err
	}
	return err
}

// In runs use on the same transaction, but on the rows of another scope.
func (tx *Tx) In(scope []byte, use func(*Tx)) {
	inner := *tx
	inner.scope = scope
	use(&inner)
	tx.Fail(inner.err)
}

// Replay adds prepared changes to the transaction.
func (tx *Tx) Replay(changes Changes) {
	if len(changes) == 0 {
		return
	}
	var prepared pebble.Batch
	if tx.Fail(prepared.SetRepr(changes)); tx.err == nil {
		tx.direct(func(batch *pebble.Batch) error { return batch.Apply(&prepared, nil) })
	}
}

func (tx *Tx) direct(write func(*pebble.Batch) error) {
	batch, err := tx.rows.direct()
	if err == nil {
		err = write(batch)
	}
	tx.Fail(err)
}

// Clear deletes every row of the transaction's scope.
func (tx *Tx) Clear() {
	tx.direct(func(batch *pebble.Batch) error { return batch.DeleteRange(tx.scope, successor(tx.scope), nil) })
}

// successor returns the least key above all that start with prefix.
func successor(prefix []byte) []byte {
	n := len(prefix)
	for n > 0 && prefix[n-1] == 0xff {
		n--
	}
	if n == 0 {
		return nil
	}
	end := bytes.Clone(prefix[:n])
	end[n-1]++
	return end
}

// Number encodes n so that keys sort by it.
func Number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// NumberOf decodes the Number at the start of key.
func NumberOf(key []byte) uint64 { return binary.BigEndian.Uint64(key) }

// Key joins the parts of a key.
func Key(parts ...[]byte) []byte { return slices.Concat(parts...) }
