package kv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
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
// synced, and so counts only until the machine stops. A nil one keeps nothing.
type recent struct {
	file   *os.File
	size   int64
	record []byte
}

// openRecent commits what a process that was killed has left waiting, and drops
// what any other has.
func openRecent(dir string, db *pebble.DB, lastRun Ending) (*recent, error) {
	file, err := os.OpenFile(filepath.Join(dir, recentName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	r := &recent{file: file}
	if lastRun == Killed {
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
	rest, err := io.ReadAll(r.file)
	if err != nil {
		return err
	}
	all := db.NewBatch()
	defer func() { _ = all.Close() }() // fails only when closed twice
	damaged := fmt.Errorf("%w: %s is corrupt", ErrDamaged, recentName)
	for order := binary.BigEndian; len(rest) >= recordHead; {
		if crc32.Checksum(rest[:4], castagnoli) != order.Uint32(rest[4:]) {
			return damaged
		}
		end := recordHead + int(order.Uint32(rest))
		if end > len(rest) {
			break // that commit had not returned
		}
		var one pebble.Batch
		changes := rest[recordHead:end]
		if crc32.Checksum(changes, castagnoli) != order.Uint32(rest[8:]) || one.SetRepr(changes) != nil || all.Apply(&one, nil) != nil {
			return damaged
		}
		rest = rest[end:]
	}
	return all.Commit(pebble.Sync)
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
	return r.file.Truncate(0)
}

func (r *recent) close() error {
	if r == nil {
		return nil
	}
	return r.file.Close()
}
