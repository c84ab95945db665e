package kv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
)

const (
	recentName = "RECENT"
	// A record is a length, that length's checksum, its batch's, and a batch of Pebble's.
	recordHead = 12
)

// recent is the file in which the buffer's commits outlive the process. It is never
// synced, so once the machine has stopped it counts only as a part of the tail.
// A nil one keeps nothing.
type recent struct {
	file    *os.File
	size    int64
	record  []byte
	ballast *Ballast
}

// openRecent commits what the last process has left waiting if that counts, or else drops it.
func openRecent(dir string, db *pebble.DB, counts bool, ballast *Ballast) (*recent, error) {
	file, err := os.OpenFile(filepath.Join(dir, recentName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	r := &recent{file: file, ballast: ballast}
	if counts {
		err = r.replay(db)
	}
	if err == nil {
		err = r.empty()
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return r, nil
}

func (r *recent) replay(db *pebble.DB) error {
	data, err := io.ReadAll(r.file)
	if err != nil {
		return err
	}
	all := db.NewBatch()
	defer func() { _ = all.Close() }() // fails only when closed twice
	for record := range readRecent(data) {
		var one pebble.Batch
		if !record.isSound || one.SetRepr(record.batch) != nil || all.Apply(&one, nil) != nil {
			return fmt.Errorf("%w: %s is corrupt", ErrDamaged, recentName)
		}
	}
	return all.Commit(pebble.Sync)
}

// readRecent yields all that looks like a record, and an empty one where none is.
func readRecent(data []byte) iter.Seq[logRecord] {
	order := binary.BigEndian
	return func(yield func(logRecord) bool) {
		for at, isSound := 0, true; at+recordHead <= len(data); {
			head := data[at : at+recordHead]
			if crc32.Checksum(head[:4], castagnoli) != order.Uint32(head[4:]) {
				if isSound && !yield(logRecord{}) {
					return
				}
				at, isSound = at+1, false
				continue
			}
			end := at + recordHead + int(order.Uint32(head))
			if end > len(data) {
				return // that commit had not returned
			}
			batch := data[at+recordHead : end]
			isSound = isSound && crc32.Checksum(batch, castagnoli) == order.Uint32(head[8:])
			if at = end; !yield(logRecord{batch: batch, end: end, isSound: isSound}) {
				return
			}
		}
	}
}

func (r *recent) append(changes []byte) error {
	if r == nil {
		return nil
	}
	order := binary.BigEndian
	r.record = order.AppendUint32(r.record[:0], uint32(len(changes)))
	r.record = order.AppendUint32(r.record, crc32.Checksum(r.record, castagnoli))
	r.record = append(order.AppendUint32(r.record, crc32.Checksum(changes, castagnoli)), changes...)
	n, err := r.file.WriteAt(r.record, r.size)
	r.size += int64(n)
	return err
}

func (r *recent) empty() error {
	if r == nil {
		return nil
	}
	r.size = 0
	return r.ballast.Retry(func() error { return r.file.Truncate(0) })
}

func (r *recent) close() error {
	if r == nil {
		return nil
	}
	return r.file.Close()
}
