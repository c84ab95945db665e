package kv

import (
	"errors"
	"log/slog"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// OpenMemory returns an empty store that lives in memory.
func OpenMemory() (_ *DB, err error) {
	db, options := &DB{}, optionsFor(vfs.NewMem(), 128<<10, slog.New(slog.DiscardHandler))
	options.DisableWAL = true // nothing could replay it
	db.pebble, err = pebble.Open("", options)
	db.buffer = buffer{pebble: db.pebble, options: pebble.NoSync, limit: 16 << 10}
	db.buffer.isOn.Store(true)
	return db, err
}

// OpenMemoryBeside is OpenBeside for a store in memory, which can LosePower.
func OpenMemoryBeside(neighbors Neighbors) (*DB, error) {
	db, err := OpenMemory()
	if err != nil {
		return nil, err
	}
	db.buffer.drained = neighbors.Drained
	db.lastSync = &lastSync{syncNeighbors: neighbors.Sync, rows: db.pebble.NewSnapshot()}
	return db, nil
}

// lastSync is what a disk would have of a store in memory.
type lastSync struct {
	syncNeighbors func(cut func()) error

	mu   sync.Mutex
	rows *pebble.Snapshot
}

// advance does nothing if s is nil.
func (s *lastSync) advance(db *pebble.DB) error {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var cut *pebble.Snapshot
	if err := s.syncNeighbors(func() { cut = db.NewSnapshot() }); err != nil {
		return errors.Join(err, cut.Close())
	}
	older := s.rows
	s.rows = cut
	return older.Close()
}

// close does nothing if s is nil.
func (s *lastSync) close() error {
	if s == nil {
		return nil
	}
	return s.rows.Close()
}

// LosePower takes a store from OpenMemoryBeside back to its last Sync, and makes
// LastRun say so until Resume. Nothing may use the store meanwhile.
func (db *DB) LosePower() error {
	if err := db.buffer.drain(); err != nil {
		return err
	}
	db.lastRun = PowerLost
	batch := db.pebble.NewBatch()
	err := errors.Join(
		eachRow(db.pebble, func(key, _ []byte) error { return batch.Delete(key, nil) }),
		eachRow(db.lastSync.rows, func(key, data []byte) error { return batch.Set(key, data, nil) }))
	if err == nil {
		err = batch.Commit(pebble.NoSync)
	}
	return errors.Join(err, batch.Close())
}

func eachRow(reader pebble.Reader, use func(key, data []byte) error) error {
	rows, err := reader.NewIter(nil)
	if err != nil {
		return err
	}
	for found := rows.First(); found && err == nil; found = rows.Next() {
		err = use(rows.Key(), rows.Value())
	}
	return errors.Join(err, rows.Close())
}
