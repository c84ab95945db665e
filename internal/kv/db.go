// Package kv is the transactional store under Venus and Vice: typed tables
// over Pebble. It plays the part of the thesis's RVM.
//
// A commit that has returned survives the death of the process; after Sync it
// also survives the loss of power. Either way a later commit never survives
// without the earlier ones. A store that has lost more than that says ErrDamaged.
package kv

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kubecoda/kubecoda/internal/failpoint"
)

// Pebble keeps two tables of memTableSize for as long as it is open, however idle.
const memTableSize = 4 << 20

// bufferSize is how many bytes of commits may wait for Pebble.
const bufferSize = 1 << 20

// DB is an open store. It is safe for concurrent use, but transactions are not
// isolated: writers of the same rows need a lock of their own.
type DB struct {
	pebble *pebble.DB
	wal    *lazyWAL      // nil in memory
	blocks *pebble.Cache // nil in memory
	buffer buffer
	damage damage
	// lastSync is nil unless the store is from OpenMemoryBeside.
	lastSync *lastSync
	// lastRun is how the process that had the store before ended.
	lastRun Ending
}

// Neighbors are files beside a store that its rows describe.
type Neighbors struct {
	// Ballast is for when they fill the disk.
	Ballast *Ballast
	// Sync makes them durable, as the commits before its call of cut describe them.
	Sync func(cut func()) error
	// Drained, if not nil, is told when any later cut will cover all commits so far.
	// Only Sync is sure to bring that about. It must not use the store.
	Drained func()
	// Vouch, if not nil, reports whether they are as the commits after the last sync describe
	// them, when the machine has stopped since. rows has only what those commits wrote.
	Vouch func(rows *DB) bool
}

// Open opens the store in dir, creating it if need be. The caller must keep
// other processes out of dir.
func Open(dir string, logger *slog.Logger) (*DB, error) {
	return open(dir, vfs.Default, Neighbors{}, logger)
}

// OpenBeside is Open for a store that must never be ahead of its neighbors.
// Sync syncs them first, and a loss of power takes the store back to exactly its
// last Sync, unless they vouch for what else the kernel had written. Call Resume
// before committing anything new.
func OpenBeside(dir string, neighbors Neighbors, logger *slog.Logger) (*DB, error) {
	return open(dir, ballastedFS{vfs.Default, neighbors.Ballast}, neighbors, logger)
}

func optionsFor(fs vfs.FS, memTable uint64, logger *slog.Logger) *pebble.Options {
	options := &pebble.Options{
		FS:     fs,
		Logger: pebbleLogger{logger},
		// Later formats note in the write-ahead log how far it was synced,
		// which lazyWAL would make untrue.
		FormatMajorVersion: pebble.FormatColumnarBlocks,
		MemTableSize:       memTable,
		// Commits go on while a flush waits for the neighbors.
		MemTableStopWritesThreshold: 4,
		CacheSize:                   int64(12 * memTable),
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	return options
}

func open(dir string, fs vfs.FS, neighbors Neighbors, logger *slog.Logger) (_ *DB, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("opening %s: %w", dir, err)
		}
	}()
	// Pebble would let every user read the store.
	err = neighbors.Ballast.Retry(func() error { return errors.Join(os.MkdirAll(dir, 0o700), os.Chmod(dir, 0o700)) })
	if err != nil {
		return nil, err
	}
	witness, err := readWitness(dir)
	if err != nil {
		return nil, err
	}
	witness.ballast = neighbors.Ballast
	db := &DB{wal: newLazyWAL(fs, witness, neighbors.Sync), damage: damage{dir: dir, found: make(chan struct{})}, lastRun: witness.lastRun()}
	hasRecent := db.lastRun == Killed
	if err = witness.check(); err == nil && db.lastRun == PowerLost && neighbors.Vouch != nil && !witness.IsBehind {
		hasRecent, err = keepTail(witness, neighbors.Vouch)
	}
	if err == nil && db.lastRun == PowerLost {
		err = witness.cutLogs()
	}
	if err == nil {
		options := optionsFor(db.wal, memTableSize, logger)
		db.blocks = pebble.NewCache(options.CacheSize)
		defer db.blocks.Unref() // the open store has a reference of its own
		options.Cache = db.blocks
		options.ErrorIfNotExists = witness.exists()
		options.EventListener = &pebble.EventListener{DataCorruption: db.damage.note}
		db.pebble, err = openPebble(dir, options)
	}
	if err != nil {
		return nil, errors.Join(err, witness.close())
	}
	if err = witness.create(); err == nil {
		err = db.verifyIfDue()
	}
	db.buffer = buffer{pebble: db.pebble, options: pebble.Sync, limit: bufferSize, drained: neighbors.Drained}
	if err == nil && (neighbors.Sync != nil || db.lastRun == Killed) {
		db.buffer.recent, err = openRecent(dir, db.pebble, hasRecent, neighbors.Ballast)
	}
	if err != nil {
		return nil, errors.Join(err, db.pebble.Close(), witness.close())
	}
	return db, nil
}

// Ending is how a process left a store that it had from OpenBeside.
type Ending int

// The endings.
const (
	Closed Ending = iota
	// Killed has lost nothing, but what the process had not synced is still unsynced.
	Killed
	// PowerLost has taken the store back, as Salvage does too. Its neighbors may be ahead of it.
	PowerLost
)

// LastRun says how the last process to call Resume ended, until this one does.
func (db *DB) LastRun() Ending { return db.lastRun }

// Resume says that what LastRun called for has been committed.
func (db *DB) Resume() error {
	if db.lastRun == PowerLost {
		if err := db.Sync(); err != nil {
			return err
		}
	}
	db.lastRun = Closed
	if db.wal == nil {
		return nil
	}
	if err := db.wal.witness.begin(); err != nil {
		return err
	}
	// Only now would the next process know to read what waits.
	db.buffer.isOn.Store(db.buffer.recent != nil)
	return nil
}

// Sync makes every commit so far safe against loss of power. It does not hold
// up other commits.
func (db *DB) Sync() error {
	if err := db.buffer.drain(); err != nil {
		return err
	}
	if db.wal == nil {
		return db.lastSync.advance(db.pebble)
	}
	return db.wal.sync()
}

// DropCache lets go of the blocks that reads have brought into memory.
func (db *DB) DropCache() {
	if db.blocks != nil {
		release := db.blocks.Reserve(int(db.blocks.MaxSize()))
		release()
		trim()
	}
}

// Close syncs and closes the store.
func (db *DB) Close() error {
	err := errors.Join(db.Sync(), db.buffer.recent.close(), db.lastSync.close(), db.pebble.Close())
	if db.wal == nil {
		return err
	}
	if err == nil {
		err = db.wal.witness.end()
	}
	return errors.Join(err, db.wal.witness.close())
}

// View runs read on the rows whose keys start with scope. It sees commits as
// they happen.
func (db *DB) View(scope []byte, read func(*Tx) error) error {
	rows := &access{reader: db.pebble}
	if db.buffer.isOn.Load() {
		rows.buffer = &db.buffer
	}
	return run(rows, scope, read)
}

func run(rows *access, scope []byte, use func(*Tx) error) error {
	tx := &Tx{rows: rows, scope: scope}
	return tx.result(use(tx))
}

// Snapshot is View on one moment's state.
func (db *DB) Snapshot(scope []byte, read func(*Tx) error) error {
	if err := db.buffer.drain(); err != nil {
		return err
	}
	snapshot := db.pebble.NewSnapshot()
	return errors.Join(run(&access{reader: snapshot}, scope, read), snapshot.Close())
}

// Update runs write and commits its changes, all or none. Nothing is committed
// if write fails.
func (db *DB) Update(scope []byte, write func(*Tx) error) error {
	return db.update(db.begin(), scope, write)
}

// UpdateInParts is Update for writes that need not stand or fall together. It may
// commit the first of them as write goes on, so that any number take little memory.
func (db *DB) UpdateInParts(scope []byte, write func(*Tx) error) error {
	rows := db.begin()
	rows.inParts = true
	return db.update(rows, scope, write)
}

func (db *DB) update(rows *access, scope []byte, write func(*Tx) error) error {
	defer rows.close()
	if err := run(rows, scope, write); err != nil || rows.isEmpty() {
		return err
	}
	failpoint.Pass("about to commit")
	defer failpoint.Pass("committed")
	if rows.batch != nil {
		return db.buffer.bypass(rows.batch)
	}
	return db.buffer.commit(&rows.own)
}

// Prepare runs write like Update, but returns its changes instead of
// committing them. Tx.Replay applies them, on this store or another.
func (db *DB) Prepare(scope []byte, write func(*Tx) error) (Changes, error) {
	rows := db.begin()
	defer rows.close()
	batch, err := rows.direct()
	if err == nil {
		err = run(rows, scope, write)
	}
	if err != nil || rows.isEmpty() {
		return nil, err
	}
	return bytes.Clone(batch.Repr()), nil
}

func (db *DB) begin() *access {
	if db.buffer.isOn.Load() {
		return &access{buffer: &db.buffer, reader: db.pebble}
	}
	batch := db.pebble.NewIndexedBatch()
	return &access{reader: batch, batch: batch}
}

type pebbleLogger struct{ logger *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) { l.logger.Debug(fmt.Sprintf(format, args...)) }
func (l pebbleLogger) Errorf(format string, args ...any) {
	l.logger.Error(fmt.Sprintf(format, args...))
}
func (l pebbleLogger) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
