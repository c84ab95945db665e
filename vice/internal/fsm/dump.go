package fsm

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"

	"github.com/fxamacker/cbor/v2"
	"github.com/klauspost/compress/zstd"
	"github.com/zeebo/blake3"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// loadBytes is about the most that Load writes in one transaction.
const loadBytes = 1 << 20

// row is a replicated row of any table. A dump is a zstd stream, with its
// checksum, of CBOR values: the index that was applied last, every row, and a
// row without a key.
type row struct {
	_     struct{} `cbor:",toarray"`
	Key   []byte
	Value []byte
}

// eachRow calls use for every replicated row, in order.
func eachRow(tx *kv.Tx, use func(row) error) error {
	for first := byte('a'); first <= 'z'; first++ {
		for key, value := range kv.Table[cbor.RawMessage](first).Scan(tx, nil, nil) {
			if err := use(row{Key: append([]byte{first}, key...), Value: value}); err != nil {
				return err
			}
		}
	}
	return nil
}

// Digest returns a hash of what commits have written.
func Digest(tx *kv.Tx) (string, error) {
	hash := blake3.New()
	out := cbor.NewEncoder(hash)
	err := errors.Join(Check(tx), eachRow(tx, func(r row) error {
		if r.Key[0] == byte(fences) {
			return nil
		}
		return out.Encode(r)
	}))
	return hex.EncodeToString(hash.Sum(nil)[:16]), err
}

// Dump writes the replicated rows as they are at one moment.
func (m *StateMachine) Dump(w io.Writer) error {
	compressor, err := zstd.NewWriter(w, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1))
	if err != nil {
		return err
	}
	out := cbor.NewEncoder(compressor)
	err = m.db.Snapshot(nil, func(tx *kv.Tx) error {
		at, _ := positions.Get(tx, nil)
		if err := errors.Join(Check(tx), out.Encode(at.Applied)); err != nil {
			return err
		}
		return eachRow(tx, func(r row) error { return out.Encode(r) })
	})
	if err == nil {
		err = out.Encode(row{})
	}
	return errors.Join(err, compressor.Close())
}

// readDump calls use with the rows of a dump, some at a time.
func readDump(dump io.Reader, use func([]row) error) (applied uint64, err error) {
	decompressor, err := zstd.NewReader(dump, zstd.WithDecoderConcurrency(1))
	if err != nil {
		return 0, err
	}
	defer decompressor.Close()
	in := cbor.NewDecoder(decompressor)
	var (
		rows []row
		size int
	)
	for err = in.Decode(&applied); err == nil; {
		var r row
		if err = in.Decode(&r); err != nil {
			break
		}
		if len(r.Key) == 0 {
			_, err = io.Copy(io.Discard, decompressor) // the checksum comes last
			return applied, errors.Join(err, use(rows))
		}
		if r.Key[0] < 'a' || r.Key[0] > 'z' {
			return 0, fmt.Errorf("row %x is not one that members share", r.Key)
		}
		if rows, size = append(rows, r), size+len(r.Key)+len(r.Value); size > loadBytes {
			err, rows, size = use(rows), nil, 0
		}
	}
	return 0, err
}

// Verify reads a whole dump, and returns the index that it was taken at and the bytes of its rows.
func Verify(dump io.Reader) (applied uint64, size int64, err error) {
	applied, err = readDump(dump, func(rows []row) error {
		for _, r := range rows {
			size += int64(len(r.Key) + len(r.Value))
		}
		return nil
	})
	if err != nil {
		return 0, 0, fmt.Errorf("the dump of another member's state is damaged: %w", err)
	}
	return applied, size, nil
}

// Load replaces the replicated rows with those of a dump, durably, unless they
// are as new already. Once it has begun, Check fails until a Load succeeds,
// also after a crash.
func (m *StateMachine) Load(dump io.ReadSeeker) error {
	applied, _, err := Verify(dump)
	if err != nil || applied <= m.Applied() {
		return err
	}
	if _, err := dump.Seek(0, io.SeekStart); err != nil {
		return err
	}
	err = m.db.Update(nil, func(tx *kv.Tx) error {
		positions.Put(tx, nil, position{Loading: true})
		for first := byte('a'); first <= 'z'; first++ {
			tx.In([]byte{first}, (*kv.Tx).Clear)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if _, err := readDump(dump, m.putRows); err != nil {
		return err
	}
	var subjects []tree.ID
	err = m.db.Update(nil, func(tx *kv.Tx) error {
		positions.Put(tx, nil, position{Applied: applied})
		for key := range writes.Scan(tx, nil, nil) {
			subjects = append(subjects, tree.ID(key))
		}
		return nil
	})
	if err := errors.Join(err, m.db.Sync()); err != nil {
		return err
	}
	m.advance(position{Applied: applied})
	for _, subject := range subjects {
		m.changed(subject)
	}
	return nil
}

func (m *StateMachine) putRows(rows []row) error {
	return m.db.Update(nil, func(tx *kv.Tx) error {
		for _, r := range rows {
			kv.Table[cbor.RawMessage](r.Key[0]).Put(tx, r.Key[1:], r.Value)
		}
		return nil
	})
}
