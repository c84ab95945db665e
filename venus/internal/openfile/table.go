// Package openfile has the files that programs have open on a node. Every write passes
// through it, so it knows which bytes the log lacks, and decides when they are logged.
//
// To log a file's bytes is to publish them: from then on they may reach other nodes. That
// happens when a program syncs or closes the file, renames or links it, sets its time, or
// has been writing it for publishAfter. A new file, and a new version that starts with
// truncation, is a draft until then.
//
// Unless a method says otherwise, its caller holds the volume's lock.
package openfile

import (
	"cmp"
	"context"
	"errors"
	"io"
	"iter"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
	"github.com/kubecoda/kubecoda/venus/internal/trash"
)

// Room is the cache's space. Its methods are called without the volume's lock.
type Room interface {
	// Reserve makes room for a write of bytes, and keeps it until release is called. It may
	// slow the writer down. unsent is how much of its file already waits to be sent.
	Reserve(ctx context.Context, bytes, unsent int64) (release func(), err error)
	// TryReserve fails with ENOSPC where Reserve would wait.
	TryReserve(bytes int64) (release func(), err error)
}

// Config is what a Table works with.
type Config struct {
	Meta  *metadata.Store
	Mount *mountstate.Mount
	Blobs blob.Dir
	// Unsynced may be nil.
	Unsynced *blob.Unsynced
	// Sync makes the commits so far safe against loss of power.
	Sync  func() error
	Trash *trash.Bin
	Room  Room
	// BeforeChange may refuse a change to the bytes of a file. It is called without the lock.
	BeforeChange func(ctx context.Context, node cache.Node, tracked *blob.Tracked, data io.ReaderAt, from, to int64) error
	// Perform applies a record, and logs it.
	Perform func(*cache.Cache, tree.Record) error
	// TimeOfWrite returns the time for a write that the kernel has dated mtime.
	TimeOfWrite func(mtime int64) int64
	IsConnected func() bool
	// Released is told, with the lock held, when a new file's records need no longer wait.
	Released func()
	Logger   *slog.Logger
}

// Table has the open files of one volume, and the orphans.
type Table struct {
	// changes counts those that programs have begun.
	changes atomic.Int64

	config  Config
	meta    *metadata.Store
	tracker *blob.Tracker
	// growth is the room that blobs take beyond what the store has counted, and lengthening
	// is what files have gained in length since they were logged.
	growth, lengthening atomic.Int64

	files   map[cache.Node]*file
	orphans map[cache.Node]orphan
	// companions counts, by a database's main file, its logs and journals that SQLite has open.
	companions map[cache.Node]int
}

// New returns a table with no open file. Recover must follow.
func New(config Config) *Table {
	t := &Table{
		config: config, meta: config.Meta, tracker: blob.NewTracker(config.Blobs),
		files: map[cache.Node]*file{}, orphans: map[cache.Node]orphan{}, companions: map[cache.Node]int{},
	}
	t.meta.Usage, t.meta.Databases = t.usage, sqliteset.Disk{Blobs: config.Blobs}
	t.meta.BeforeCommit(func(tx *kv.Tx, effects cache.Effects) {
		for _, number := range effects.Filled {
			config.Unsynced.Filled(config.Blobs, number)
		}
		for _, o := range effects.Orphans {
			t.keepOrphan(tx, o)
		}
	})
	t.meta.AfterCommit(t.adoptOrphans)
	config.Trash.OnDelete(func(_ *cache.Cache, number uint64) { t.tracker.Forget(number) })
	return t
}

// file is a Node that programs have open, or may still write through a mapping.
type file struct {
	node cache.Node
	// reader is replaced when a draft gets a blob of its own. Reads take no lock.
	reader atomic.Pointer[blob.File]
	// current is the file's state. It changes with writing held.
	current  atomic.Int32
	isOrphan atomic.Bool
	// changing counts the changes under way, and changedAt numbers the latest among those to all files.
	changing, changedAt atomic.Int64
	// growth and lengthening are the file's parts of the table's.
	growth, lengthening atomic.Int64

	// The volume's lock guards these.
	handles
	// mark is as in the store, while the file is written.
	mark cache.Mark
	// isOvertaken is set if later records may have reached Vice before a new draft's creation.
	isOvertaken bool
	// flushedAt is set while mark.IsKept rests only on a close whose release may be on its way.
	flushedAt time.Time
	// isPassthrough is set if the kernel has been given the blob, for all the handles.
	isPassthrough bool
	// isUnseen is set while the kernel may write the blob itself: see unseen.go.
	isUnseen bool
	// checkedAt is where the log ended when such a file was last known to have no unlogged write.
	checkedAt changelog.Seq
	database

	// writing is held during each change to the bytes. It is taken after the volume's lock.
	// The fields below change with it held, and these first ones with both.
	writing sync.Mutex
	blob    uint64
	// writer and tracked are nil unless the file is written. writer may be the reader.
	writer  *blob.File
	tracked *blob.Tracked
	// lastOrigin is what tracked knew when the last writer left.
	lastOrigin *blob.Origin
	// size is the length that was last logged, and counted the room that the store knows of.
	size, counted int64

	// onDisk is the blob as of the last change.
	onDisk blob.State
	// openedAt is when a new draft began, and writtenAt when the first unlogged write came.
	openedAt, writtenAt time.Time
	run                 run
	// isEdited is set if an unlogged change may have been other than text written with O_APPEND.
	isEdited bool
	// isRecovery is set if no unlogged change has changed a row of a database.
	isRecovery bool
	// failure is why the write at failedAt has failed.
	failure  error
	failedAt int64
}

func (f *file) state() state { return state(f.current.Load()) }

// step needs f.writing held.
func (f *file) step(e event) { f.current.Store(int32(f.state().step(e))) }

// isWritten reports whether a program may write f at any moment. f may be nil.
func (f *file) isWritten() bool { return f != nil && (f.writers > 0 || f.isUnseen) }

// hasUnloggedWrites reports whether the file differs from what the log says. f may be nil.
func (f *file) hasUnloggedWrites() bool {
	return f != nil && !f.isIndex && (f.state() != logged || f.hasUnseenWrites())
}

func (t *Table) usage(node cache.Node) cache.Usage {
	switch f := t.files[node]; {
	case f == nil:
		return cache.Unused
	case f.isWritten():
		return cache.Written
	default:
		return cache.Read
	}
}

// HasAny reports whether any file is open.
func (t *Table) HasAny() bool { return len(t.files) > 0 }

// IsOpen reports whether node is open on a blob.
func (t *Table) IsOpen(node cache.Node) bool { return t.files[node] != nil }

// IsWritten reports whether a program may write node at any moment.
func (t *Table) IsWritten(node cache.Node) bool { return t.files[node].isWritten() }

// HasUnloggedWrites reports whether node differs from what the log says of it.
func (t *Table) HasUnloggedWrites(node cache.Node) bool { return t.files[node].hasUnloggedWrites() }

// IsRewritten reports whether programs have a draft of node open, and not its copy.
func (t *Table) IsRewritten(node cache.Node) bool {
	f := t.files[node]
	return f != nil && f.mark.Draft != 0
}

// HasFailed reports whether node is a draft that is to be undone.
func (t *Table) HasFailed(node cache.Node) bool {
	f := t.files[node]
	return f != nil && f.state() == failed
}

// Nodes yields the open files.
func (t *Table) Nodes() iter.Seq[cache.Node] { return maps.Keys(t.files) }

// IsMappable reports whether programs may have written node in the kernel's page cache. SQLite
// writes only its index that way, which is never logged.
func (t *Table) IsMappable(node cache.Node) bool {
	f := t.files[node]
	if f == nil || f.mappers == 0 || f.isPassthrough || f.isIndex {
		return false
	}
	main := cmp.Or(t.files[f.main], f)
	return main.isCompanion || !main.isUsedBySQLite()
}

// Mappable returns the files of which IsMappable holds.
func (t *Table) Mappable() (nodes []cache.Node) {
	for node := range t.files {
		if t.IsMappable(node) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// Stat returns the blob of a file that programs may have changed since it was logged, or
// that has no name. Its Mtime counts only if it is Written.
func (t *Table) Stat(node cache.Node) (onDisk blob.State, isNewer bool, err error) {
	f := t.files[node]
	if f == nil || !f.isWritten() && !f.isOrphan.Load() {
		return onDisk, false, nil
	}
	onDisk, err = f.reader.Load().State()
	// A new file has the time of its creation until it is written.
	onDisk.Written = onDisk.Written && (!f.mark.IsNew || onDisk.Size > 0)
	return onDisk, true, err
}

// UncountedBytes returns the room that blobs take beyond what the store knows of. It needs no lock.
func (t *Table) UncountedBytes() int64 { return t.growth.Load() + t.tracker.SavedBytes() }

// BlobsInUse yields the blobs that must not be deleted although they may be in the trash.
func (t *Table) BlobsInUse(yield func(uint64) bool) {
	for _, o := range t.orphans {
		if !yield(o.Copy.Blob) {
			return
		}
	}
	t.tracker.InUse(yield)
}

// measure counts what a blob has gained. The caller holds f.writing.
func (t *Table) measure(f *file, onDisk blob.State) {
	f.onDisk = onDisk
	growth, lengthening := onDisk.Bytes-f.counted, max(onDisk.Size-f.size, 0)
	if f.isOrphan.Load() {
		lengthening = 0
	}
	t.growth.Add(growth - f.growth.Swap(growth))
	t.lengthening.Add(lengthening - f.lengthening.Swap(lengthening))
}

// Abort closes all files as a crash does: it writes nothing.
func (t *Table) Abort() {
	for _, f := range t.files {
		_ = t.close(f) // all that was written is in the kernel already
	}
}

func (t *Table) close(f *file) error {
	delete(t.files, f.node)
	t.leaveDatabase(f)
	t.growth.Add(-f.growth.Swap(0))
	t.lengthening.Add(-f.lengthening.Swap(0))
	return errors.Join(f.closeWriter(), f.reader.Load().Close())
}
