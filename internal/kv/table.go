package kv

import (
	"errors"
	"fmt"
	"iter"

	"github.com/cockroachdb/pebble/v2"
	"github.com/fxamacker/cbor/v2"
)

// Rows are CBOR. Go strings are stored as byte strings, since names are bytes.
// The options are constants, so making the codecs cannot fail.
var (
	encoding, _ = cbor.EncOptions{String: cbor.StringToByteString, FieldName: cbor.FieldNameToByteString}.EncMode()
	decoding, _ = cbor.DecOptions{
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
	if tx.err != nil {
		return row, false
	}
	data, closer, err := tx.reader.Get(t.key(tx, key))
	if err != nil {
		if !errors.Is(err, pebble.ErrNotFound) {
			tx.Fail(err)
		}
		return row, false
	}
	row, found = t.decode(tx, key, data)
	tx.Fail(closer.Close())
	return row, found
}

// Put sets the row at key.
func (t Table[V]) Put(tx *Tx, key []byte, row V) {
	data, err := encoding.Marshal(row)
	tx.Fail(err)
	tx.Fail(tx.batch.Set(t.key(tx, key), data, nil))
}

// Delete removes the row at key, if there is one.
func (t Table[V]) Delete(tx *Tx, key []byte) {
	tx.Fail(tx.batch.Delete(t.key(tx, key), nil))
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
		rows, err := tx.reader.NewIter(&pebble.IterOptions{LowerBound: Key(start, from), UpperBound: successor(start)})
		if err != nil {
			tx.Fail(err)
			return
		}
		defer func() { tx.Fail(rows.Close()) }()
		for valid := rows.First(); valid; valid = rows.Next() {
			key := rows.Key()[len(start):]
			if row, ok := t.decode(tx, key, rows.Value()); !ok || !yield(key, row) {
				return
			}
		}
	}
}
