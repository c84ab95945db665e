// Package volume is one volume as a node has it: the file system that programs
// use, over the cache, the change log and the blobs.
//
// Every update commits to the log first, connected or not. One lock guards a
// volume, and is never held across the network or a sync of the disk.
package volume

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/signal"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

type (
	// Node is the kernel's number for an object.
	Node = cache.Node
	// Invalidation is what the kernel must forget.
	Invalidation = cache.Invalidation
	// Placed is a Node and a directory that holds it.
	Placed = cache.Placed
)

// Uplink is a volume's way to Vice.
type Uplink interface {
	// Do runs call against Vice. With no connection it fails at once, and call's
	// context ends when the connection does: both with protocol.ErrUnavailable.
	Do(ctx context.Context, call func(context.Context, protocol.Service) error) error
	IsConnected() bool
	// IsLate reports whether Vice has stopped answering, though it is not yet given up.
	IsLate() bool
}

// Kernel is told what to forget.
type Kernel interface {
	// Invalidate must not block.
	Invalidate(Invalidation)
	// Settle returns once the earlier invalidations have taken effect.
	Settle(ctx context.Context) error
	// Shed asks the kernel to let go of nodes, and reports whether it still holds the last.
	Shed(nodes []Node) (held bool)
}

// Config is what a Volume works with.
type Config struct {
	ID tree.ID
	// Node is the name of this machine.
	Node  string
	DB    *kv.DB
	Blobs blob.Dir
	// Mounting is that of their file system.
	Mounting datadir.Mounting
	// Unsynced is what DB syncs first. It may be nil.
	Unsynced *blob.Unsynced
	Space    *space.Space
	Mint     *tree.Mint
	Uplink   Uplink
	Logger   *slog.Logger
	// Neighbours may be nil.
	Neighbours Neighbours
	// Patience is how long a program that waits for a commit puts up with a
	// Vice that answers but cannot commit.
	Patience time.Duration
	// IsFenced, if not nil, reports whether programs hold locks that Vice may have
	// given to others. They then keep the versions that they have seen, so that
	// what they write is a conflict.
	IsFenced func() bool
	// Clock gives the times of updates, in Unix nanoseconds. Nil means the system's.
	Clock func() int64
	// FollowsScans has files and listings fetched ahead of a program that goes through a tree.
	FollowsScans bool
	// Resumed is the mount that an earlier process has left, if any.
	Resumed Resumed
}

// Volume is safe for concurrent use.
type Volume struct {
	// Changed is raised when the log, or what can be sent of it, may have changed.
	Changed signal.Signal
	// Overloaded is raised when the files on their way were picked for a much faster link.
	Overloaded signal.Signal
	// Doubted is raised when there may be something to fetch, or another callback to get.
	Doubted signal.Signal
	// Stirred is raised when a hoard walk may have something to do.
	Stirred signal.Signal

	config Config
	scope  []byte
	clock  clock
	leave  func()
	urged  chan struct{}

	// refreshing is held while changes are fetched and learnt, and guards validation.
	refreshing sync.Mutex
	validation *validation
	misses     singleflight.Group
	visits     visits
	// lifetime bounds the fetches that callers share, and working waits for them.
	lifetime context.Context
	end      context.CancelFunc
	working  sync.RWMutex

	// These mirror the totals, for callers that hold no lock.
	bytes, unsentBytes, growth, objects atomic.Int64
	sending                             atomic.Bool
	// These count since the start.
	missed, missedOffline, fetched atomic.Int64

	mu        sync.RWMutex
	totals    cache.Totals
	extent    changelog.Extent
	kernel    Kernel
	kept      kept
	files     map[Node]*openFile
	orphans   map[Node]orphan
	discarded map[uint64]bool  // blobs in the trash that no fetch is filling
	spared    map[uint64]bool  // blobs in the trash that a loss of power would bring back
	used      map[Node]uses    // those that the store has yet to hear of
	outdated  map[tree.ID]bool // files whose new versions are to be fetched unasked
	belief    coherence.Belief
	choice    choice
	outbox    outbox
	partials  []*partial
	arriving  map[tree.ID]*transfer
	spies     []*spy
	streams   map[Node]*stream
	scanning  *scan
	doubts    doubts
	snapshots snapshots
}

func scopeOf(id tree.ID) []byte { return append([]byte{'v'}, id[:]...) }

// Init starts a cache of a volume in db, from the listing of its top directory.
func Init(db *kv.DB, state protocol.Volume, root protocol.Listing) error {
	return db.Update(scopeOf(state.ID), func(tx *kv.Tx) error {
		if _, exists := cache.ReadTotals(tx); !exists {
			cache.Init(tx, state, root)
		}
		return nil
	})
}

// Open resumes a volume that Init has started. It needs no server. Writes that
// a crash has kept from the log are logged now.
func Open(config Config) (*Volume, error) {
	v := &Volume{
		config: config, scope: scopeOf(config.ID), clock: clock{read: config.Clock}, urged: make(chan struct{}, 1),
		files: map[Node]*openFile{}, orphans: map[Node]orphan{}, discarded: map[uint64]bool{},
		used: map[Node]uses{}, outdated: map[tree.ID]bool{}, outbox: newOutbox(), arriving: map[tree.ID]*transfer{}, streams: map[Node]*stream{},
		spared: map[uint64]bool{}, doubts: doubts{cleared: map[uint64]bool{}}, snapshots: snapshots{live: map[uint64]*blob.Snapshot{}},
	}
	v.lifetime, v.end = context.WithCancel(context.Background())
	err := config.DB.View(v.scope, func(tx *kv.Tx) error {
		var found bool
		if v.totals, found = cache.ReadTotals(tx); !found {
			return fmt.Errorf("the cache is damaged: it lacks volume %s", config.ID)
		}
		return nil
	})
	if v.belief.Stamp = v.totals.Stamp; err == nil {
		err = v.resume()
	}
	if err == nil {
		err = v.recover()
	}
	if err == nil {
		err = v.resumePartials()
	}
	if err == nil {
		err = v.startStreams()
	}
	if err != nil {
		return nil, err
	}
	v.leave = config.Space.Join(v, v.totals.LastUsed)
	if v.doubts.upTo.Load() != 0 {
		go v.checkAllCopies()
	}
	return v, nil
}

// Close logs what open files hold and closes them. No call may be under way,
// and none may follow.
func (v *Volume) Close() error {
	defer v.Abort()
	// The marks on written files stay: programs may go on where the kernel lets them.
	_, err := v.Publish()
	v.mu.Lock()
	defer v.mu.Unlock()
	return errors.Join(err, v.flushUses())
}

// Abort is Close as a crash does it: it writes nothing.
func (v *Volume) Abort() {
	v.end()
	v.working.Lock()
	defer v.working.Unlock()
	v.leave()
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, f := range v.files {
		_ = f.close() // all that was written is in the kernel already
	}
	clear(v.files)
}

// Destroy deletes all that the node has of a volume, which must be closed.
func (v *Volume) Destroy() error {
	err := v.config.DB.Update(v.scope, func(tx *kv.Tx) error {
		tx.Clear()
		return nil
	})
	if err != nil {
		return err
	}
	return os.RemoveAll(string(v.config.Blobs))
}

// ID returns the volume's ID at Vice.
func (v *Volume) ID() tree.ID { return v.config.ID }

// Settings returns the volume's settings as last heard.
func (v *Volume) Settings() protocol.Settings {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.totals.Volume.Settings
}

// Attach sets the kernel that is told of changes.
func (v *Volume) Attach(kernel Kernel) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.kernel, v.choice.kernelCaches = kernel, kernel != nil && (v.kept.KernelCaches || !v.validatesOnOpen())
	if v.kept.Token != 0 {
		kernel.Invalidate(v.kept.backlog)
		v.kept.backlog = Invalidation{}
	}
}

// Detach says that the kernel is gone, and will release no handle. What had
// been open for writing is watched for as long as it can be written.
func (v *Volume) Detach() (err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.kernel, v.choice.kernelCaches = nil, false
	err = v.forgetMount()
	for node := range v.streams {
		v.endStream(node)
	}
	for node, f := range v.files {
		written := f.isWritten()
		if f.handles, f.writers, f.mappable = 0, 0, written; written {
			err = errors.Join(err, f.closeWriter(), v.reviewMappings(node, f))
		}
		err = errors.Join(err, v.closeIfUnused(node))
	}
	return err
}

func (v *Volume) open(tx *kv.Tx) *cache.Cache {
	return cache.Open(tx, v.totals, v.outbox.claims, func(node Node) cache.Usage {
		switch f := v.files[node]; {
		case f == nil:
			return cache.Unused
		case f.isWritten():
			return cache.Written
		default:
			return cache.Read
		}
	})
}

// view runs read on the cache. The caller holds v.mu, if only to read.
func (v *Volume) view(read func(*cache.Cache) error) error {
	return v.config.DB.View(v.scope, func(tx *kv.Tx) error { return read(v.open(tx)) })
}

// update runs write on the cache, and commits if it succeeds. The caller holds v.mu.
func (v *Volume) update(write func(*cache.Cache) error) error {
	var (
		totals  cache.Totals
		extent  changelog.Extent
		effects cache.Effects
	)
	err := v.config.DB.Update(v.scope, func(tx *kv.Tx) error {
		c := v.open(tx)
		if err := write(c); err != nil {
			return err
		}
		effects = c.Flush()
		v.track(effects)
		v.keep(tx, effects)
		totals, extent = c.Totals, c.Log.Extent()
		return nil
	})
	if v.kept.writes = nil; err != nil {
		return err
	}
	v.totals = totals
	v.bytes.Store(totals.Bytes)
	v.unsentBytes.Store(totals.UnsentBytes)
	v.objects.Store(totals.Objects)
	v.adopt(effects)
	v.heed(effects)
	if len(effects.Names)+len(effects.Nodes) > 0 {
		v.tell(effects.Invalidation)
	}
	if extent != v.extent {
		v.extent = extent
		v.wake()
	}
	return nil
}

// read is view under the lock.
func (v *Volume) read(read func(*cache.Cache) error) error {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.view(read)
}

// write is update under the lock.
func (v *Volume) write(write func(*cache.Cache) error) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.update(write)
}

// perform applies and logs one update. r needs no ID, and no Time if it is now.
func (v *Volume) perform(c *cache.Cache, r tree.Record) error {
	// A file that was open to write when the volume became read-only has its bytes already.
	if c.Totals.Volume.ReadOnly && r.Op != tree.OpStore {
		return syscall.EROFS
	}
	if r.Time == 0 {
		r.Time = v.clock.now()
	}
	if err := v.outdateTimes(c, r); err != nil {
		return err
	}
	r.ID = v.config.Mint.Next()
	if victim, _ := r.Victim(); c.Entry(victim) != nil {
		r.Seen.Content = v.seen(c.Entry(victim))
	}
	v.secureRenamed(c, r)
	return c.Perform(r)
}
