package kv

import (
	"fmt"
	"iter"
	"math"

	"github.com/cockroachdb/pebble/v2"
	"github.com/fxamacker/cbor/v2"
)

// Rows are CBOR. Go strings are stored as byte strings, since names are bytes.
// The options are constants, so making the codecs cannot fail.
var (
	encoding, _ = cbor.EncOptions{String: cbor.StringToByteString, FieldName: cbor.FieldNameToByteString}.EncMode()
	decoding, _ = cbor.DecOptions{
		MaxArrayElements:    math.MaxInt32, // whatever was stored can be read
		ByteStringToString:  cbor.ByteStringToStringAllowed,
		FieldNameByteString: cbor.FieldNameByteStringAllowed,
	}.DecMode()
)

// Table is the rows of type V in a scope. Its value is the byte that follows
// the scope in their keys, so the tables of one scope need distinct bytes.
type Table[V any] byte

func (t Table[V]) key(tx *Tx, key []byte) []byte {
	full := make([]byte, 0, len(tx.scope)+1+len(key))
	return append(append(append(full, tx.scope...), byte(t)), key...)
}

func (t Table[V]) decode(tx *Tx, key, data []byte) (row V, ok bool) {
	if err := decoding.Unmarshal(data, &row); err != nil {
		tx.Fail(fmt.Errorf("the store is damaged: row %x of table %q: %w", key, byte(t), err))
		return row, false
	}
	return row, true
}

// Get returns the row at key, or the zero V and false.
func (t Table[V]) Get(tx *Tx, key []byte) (row V, found bool) {
	t.read(tx, key, func(data []byte) { row, found = t.decode(tx, key, data) })
	return row, found
}

func (t Table[V]) read(tx *Tx, key []byte, use func(data []byte)) {
	if tx.err == nil {
		tx.Fail(tx.rows.get(t.key(tx, key), use))
	}
}

// Put sets the row at key.
func (t Table[V]) Put(tx *Tx, key []byte, row V) { t.write(tx, key, row) }

func (t Table[V]) write(tx *Tx, key []byte, row V) (data []byte) {
	data, err := encoding.Marshal(row)
	tx.Fail(err)
	tx.Fail(tx.rows.set(t.key(tx, key), data))
	return data
}

// Delete removes the row at key, if there is one.
func (t Table[V]) Delete(tx *Tx, key []byte) {
	tx.Fail(tx.rows.set(t.key(tx, key), nil))
}

// DeleteBefore removes the rows whose keys are less than key.
func (t Table[V]) DeleteBefore(tx *Tx, key []byte) {
	tx.direct(func(batch *pebble.Batch) error { return batch.DeleteRange(t.key(tx, nil), t.key(tx, key), nil) })
}

// Scan yields in order the rows whose keys are prefix followed by from or
// more. Keys come without the prefix and are valid only during the step.
// Writes made during the scan are not seen by it.
func (t Table[V]) Scan(tx *Tx, prefix, from []byte) iter.Seq2[[]byte, V] {
	return func(yield func([]byte, V) bool) {
		if tx.err != nil {
			return
		}
		start := t.key(tx, prefix)
		tx.Fail(tx.rows.scan(&pebble.IterOptions{LowerBound: Key(start, from), UpperBound: successor(start)}, func(key, data []byte) bool {
			row, ok := t.decode(tx, key[len(start):], data)
			return ok && yield(key[len(start):], row)
		}))
	}
}

// Legible is Scan for all the rows of a store from Remains. It passes over those that cannot be read.
func (t Table[V]) Legible(tx *Tx) iter.Seq2[[]byte, V] {
	return func(yield func([]byte, V) bool) {
		start := t.key(tx, nil)
		tx.Fail(tx.rows.scan(&pebble.IterOptions{LowerBound: start, UpperBound: successor(start)}, func(key, data []byte) bool {
			var row V
			return decoding.Unmarshal(data, &row) != nil || yield(key[len(start):], row)
		}))
	}
}
