// Package kv is the transactional store under Venus and Vice: typed tables
// over Pebble. It plays the part of the thesis's RVM.
//
// A commit that has returned survives the death of the process; after Sync it
// also survives the loss of power. Either way a later commit never survives
// without the earlier ones.
package kv

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
)

const memTableSize = 8 << 20

// DB is an open store. It is safe for concurrent use, but transactions are not
// isolated: writers of the same rows need a lock of their own.
type DB struct {
	pebble *pebble.DB
	wal    *lazyWAL
}

// Open opens the store in dir, creating it if need be.
func Open(dir string, logger *slog.Logger) (*DB, error) {
	return open(dir, vfs.Default, memTableSize, logger)
}

// OpenWithBallast is Open for a store that shares its disk with writers that it
// cannot hold back.
func OpenWithBallast(dir string, ballast *Ballast, logger *slog.Logger) (*DB, error) {
	return open(dir, ballastedFS{vfs.Default, ballast}, memTableSize, logger)
}

// OpenMemory returns an empty store that lives in memory.
func OpenMemory() (*DB, error) {
	return open("", vfs.NewMem(), 128<<10, slog.New(slog.DiscardHandler))
}

func open(dir string, fs vfs.FS, memTable uint64, logger *slog.Logger) (*DB, error) {
	wal := &lazyWAL{FS: fs}
	options := &pebble.Options{
		FS:     wal,
		Logger: pebbleLogger{logger},
		// Later formats note in the write-ahead log how far it was synced,
		// which lazyWAL would make untrue.
		FormatMajorVersion: pebble.FormatColumnarBlocks,
		MemTableSize:       memTable,
		CacheSize:          int64(6 * memTable),
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	db, err := pebble.Open(dir, options)
	if err != nil {
		return nil, fmt.Errorf("opening the store in %s: %w", dir, err)
	}
	return &DB{pebble: db, wal: wal}, nil
}

// Sync makes every commit so far safe against loss of power. It does not hold
// up other commits.
func (db *DB) Sync() error { return db.wal.sync() }

// Close syncs and closes the store.
func (db *DB) Close() error { return db.pebble.Close() }

// View runs read on the rows whose keys start with scope. It sees commits as
// they happen.
func (db *DB) View(scope []byte, read func(*Tx) error) error {
	tx := &Tx{reader: db.pebble, scope: scope}
	return tx.result(read(tx))
}

// Snapshot is View on one moment's state.
func (db *DB) Snapshot(scope []byte, read func(*Tx) error) error {
	snapshot := db.pebble.NewSnapshot()
	tx := &Tx{reader: snapshot, scope: scope}
	return errors.Join(tx.result(read(tx)), snapshot.Close())
}

// Update runs write and commits its changes, all or none. Nothing is committed
// if write fails.
func (db *DB) Update(scope []byte, write func(*Tx) error) error {
	return db.stage(scope, write, func(batch *pebble.Batch) error {
		if batch.Empty() {
			return nil
		}
		return batch.Commit(pebble.Sync)
	})
}

// Prepare runs write like Update, but returns its changes instead of
// committing them. Tx.Replay applies them, on this store or another.
func (db *DB) Prepare(scope []byte, write func(*Tx) error) (changes Changes, err error) {
	err = db.stage(scope, write, func(batch *pebble.Batch) error {
		if !batch.Empty() {
			changes = append(changes, batch.Repr()...)
		}
		return nil
	})
	return changes, err
}

func (db *DB) stage(scope []byte, write func(*Tx) error, finish func(*pebble.Batch) error) error {
	batch := db.pebble.NewIndexedBatch()
	defer func() { _ = batch.Close() }() // fails only when closed twice
	tx := &Tx{reader: batch, batch: batch, scope: scope}
	if err := tx.result(write(tx)); err != nil {
		return err
	}
	return finish(batch)
}

type pebbleLogger struct{ logger *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) { l.logger.Debug(fmt.Sprintf(format, args...)) }
func (l pebbleLogger) Errorf(format string, args ...any) {
	l.logger.Error(fmt.Sprintf(format, args...))
}
func (l pebbleLogger) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
