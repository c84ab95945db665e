package kv

import (
	"errors"
	"iter"

	"github.com/cockroachdb/pebble/v2"
)

// access is a transaction's way to the rows, by their whole keys. It reads its own
// writes, then the buffer's, then Pebble's.
type access struct {
	// Either own and buffer lie over reader, or batch is the reader and has the writes.
	own    layer
	buffer *buffer
	reader pebble.Reader
	batch  *pebble.Batch
	// inParts has own committed whenever it has partRows.
	inParts bool
}

const partRows = 4096

// get calls use with the row at key, if there is one.
func (a *access) get(key []byte, use func(data []byte)) error {
	if a.buffer != nil {
		name := string(key)
		data, found := a.own.Get(name)
		if !found {
			data, found = a.buffer.get(name)
		}
		if data != nil {
			use(data)
		}
		if found {
			return nil
		}
	}
	data, closer, err := a.reader.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	use(data)
	return closer.Close()
}

// set keeps data, which is nil to delete the row.
func (a *access) set(key, data []byte) error {
	if a.batch != nil {
		return set(a.batch, key, data)
	}
	if a.own.Set(string(key), data); !a.inParts || a.own.Len() < partRows {
		return nil
	}
	defer func() { a.own = layer{} }()
	return a.buffer.commit(&a.own)
}

// scan yields the rows within bounds, as they are now.
func (a *access) scan(bounds *pebble.IterOptions, yield func(key, data []byte) bool) (err error) {
	var (
		waiting *layer
		below   *pebble.Iterator
	)
	if a.buffer == nil {
		below, err = a.reader.NewIter(bounds)
	} else {
		waiting, below, err = a.buffer.freeze(bounds)
	}
	if err != nil {
		return err
	}
	defer func() { err = below.Close() }()
	rows := func(yield func(key, data []byte) bool) {
		for valid := below.First(); valid && yield(below.Key(), below.Value()); {
			valid = below.Next()
		}
	}
	if waiting != nil {
		rows = overlay(copyOf(&a.own, bounds), bounds, overlay(waiting, bounds, rows))
	}
	rows(yield)
	return nil
}

// overlay merges the part of top that lies within bounds into below.
func overlay(top *layer, bounds *pebble.IterOptions, below iter.Seq2[[]byte, []byte]) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, data []byte) bool) {
		cursor := top.Iter()
		valid := cursor.Seek(string(bounds.LowerBound))
		// upTo yields the rows of top before end, which is nil for all.
		upTo := func(end []byte) (more bool) {
			for ; valid && (end == nil || cursor.Key() < string(end)); valid = cursor.Next() {
				if data := cursor.Value(); data != nil && !yield([]byte(cursor.Key()), data) {
					return false
				}
			}
			return true
		}
		for key, data := range below {
			if !upTo(key) {
				return
			}
			if isHidden := valid && cursor.Key() == string(key); !isHidden && !yield(key, data) {
				return
			}
		}
		upTo(bounds.UpperBound)
	}
}

// direct returns a batch of Pebble's that has the transaction's writes from here on,
// for those that a layer cannot hold.
func (a *access) direct() (*pebble.Batch, error) {
	if a.batch != nil {
		return a.batch, nil
	}
	if err := a.buffer.drain(); err != nil {
		return nil, err
	}
	a.batch = a.buffer.pebble.NewIndexedBatch()
	a.reader, a.buffer = a.batch, nil
	for key, data := range a.own.Scan {
		if err := a.set([]byte(key), data); err != nil {
			return nil, err
		}
	}
	return a.batch, nil
}

func (a *access) isEmpty() bool { return a.own.Len() == 0 && (a.batch == nil || a.batch.Empty()) }

func (a *access) close() {
	if a.batch != nil {
		_ = a.batch.Close() // fails only when closed twice
	}
}
