// Package volume is one volume as a node has it: the file system that programs
// use, over the cache, the change log and the blobs. It connects the packages that
// each own a part of that, and decides the order of recovery.
//
// Every update commits to the log first, connected or not. One lock guards a
// volume, and is never held across the network or a sync of the disk.
package volume

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/fetch"
	"github.com/kubecoda/kubecoda/venus/internal/follow"
	"github.com/kubecoda/kubecoda/venus/internal/inode"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
	"github.com/kubecoda/kubecoda/venus/internal/openfile"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
	"github.com/kubecoda/kubecoda/venus/internal/resend"
	"github.com/kubecoda/kubecoda/venus/internal/scrub"
	"github.com/kubecoda/kubecoda/venus/internal/space"
	"github.com/kubecoda/kubecoda/venus/internal/stream"
	"github.com/kubecoda/kubecoda/venus/internal/trash"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/usage"
)

type (
	// Node is the kernel's number for an object.
	Node = cache.Node
	// Invalidation is what the kernel must forget.
	Invalidation = cache.Invalidation
	// Placed is a Node and a directory that holds it.
	Placed = cache.Placed
)

// Config is what a Volume works with.
type Config struct {
	// ID names the cache. It is the volume's ID at Vice too, unless cache.Redirect has changed that.
	ID tree.ID
	// Node is the name of this machine.
	Node  string
	DB    *kv.DB
	Blobs blob.Dir
	// InvalidDir gets the changes that Vice calls invalid. It lies two levels below a directory that exists.
	InvalidDir string
	// Mounting is that of their file system.
	Mounting datadir.Mounting
	// Unsynced is what DB syncs first. It may be nil.
	Unsynced *blob.Unsynced
	Space    *space.Space
	Mint     *tree.Mint
	Uplink   remote.Uplink
	Logger   *slog.Logger
	// Neighbours may be nil.
	Neighbours remote.Neighbours
	// Patience is how long a program that waits for a commit puts up with a
	// Vice that answers but cannot commit.
	Patience time.Duration
	// IsFenced, if not nil, reports whether programs hold locks that Vice may have
	// given to others. They then keep the versions that they have seen, so that
	// what they write is a conflict.
	IsFenced func() bool
	// IsAtomic, if not nil, reports whether `coda atomically` is running a command on the volume.
	IsAtomic func() bool
	// Clock gives the times of updates, in Unix nanoseconds. Nil means the system's.
	Clock func() int64
	// FollowsScans has files and listings fetched ahead of a program that goes through a tree.
	FollowsScans bool
	// Archive is for resend.Config.
	Archive func(write func(io.Writer) error) (path string, err error)
	// Resumed is the mount that an earlier process has left, if any.
	Resumed Resumed
}

// Volume is safe for concurrent use.
type Volume struct {
	// HoardDirty is raised when a hoard walk may have something to do.
	HoardDirty notify.Signal

	// These are the parts of the volume that others use directly.
	Mount    *mountstate.Mount
	Follower *follow.Follower
	Fetcher  *fetch.Fetcher
	Uses     *usage.Tracker
	Outbox   *upload.Outbox
	Scrubber *scrub.Scrubber
	Resender *resend.Resender

	config  Config
	atVice  tree.ID
	meta    *metadata.Store
	remote  *remote.Caller
	files   *openfile.Table
	inodes  *inode.Numbers
	trash   *trash.Bin
	streams *stream.Table
	clock   clock
	leave   func()

	// These mirror the totals, for callers that hold no lock.
	bytes, unsentBytes, hoardedBytes, objects atomic.Int64
}

// Init starts a cache of a volume in db, from the listing of its top directory.
func Init(db *kv.DB, state protocol.Volume, root protocol.Listing) error {
	return db.Update(metadata.Scope(state.ID), func(tx *kv.Tx) error {
		if _, exists := cache.ReadTotals(tx); !exists {
			cache.Init(tx, state, root)
		}
		return nil
	})
}

// Open resumes a volume that Init has started. It needs no server. Writes that
// a crash has kept from the log are logged now.
func Open(config Config) (*Volume, error) {
	meta, err := metadata.Open(config.DB, config.ID)
	if err != nil {
		return nil, err
	}
	v, err := assemble(config, meta)
	if err == nil {
		err = v.recover()
	}
	if err == nil {
		err = v.Fetcher.ResumePartials()
	}
	if err == nil {
		err = v.streams.Start()
	}
	if err == nil {
		err = v.Scrubber.Start()
	}
	if err != nil {
		v.remote.Close()
		return nil, err
	}
	meta.RLock()
	lastUsed := meta.Totals().LastUsed
	meta.RUnlock()
	v.leave = config.Space.Join(v, lastUsed)
	return v, nil
}

// assemble connects the parts of a volume. It changes nothing in the store.
func assemble(config Config, meta *metadata.Store) (v *Volume, err error) {
	v = &Volume{config: config, atVice: meta.Totals().Volume.ID, meta: meta, clock: clock{read: config.Clock}}
	meta.AfterCommit(v.afterCommit)
	v.remote = remote.New(config.Uplink, config.Neighbours)
	v.Mount = mountstate.New(meta, config.DB, config.ID)
	v.inodes = inode.New(meta, v.Mount)
	v.Uses = usage.New(meta, config.Space, config.Mint)
	v.trash = trash.New(meta, v.ChunkIndex(), config.Unsynced, &config.Space.Changed)
	v.files = openfile.New(openfile.Config{
		Sync: config.DB.Sync,
		BeforeChange: func(ctx context.Context, node Node, tracked *blob.Tracked, data io.ReaderAt, from, to int64) error {
			return v.Scrubber.BeforeChange(ctx, node, tracked, data, from, to)
		},
		Meta: meta, Mount: v.Mount, Blobs: config.Blobs, Unsynced: config.Unsynced, Trash: v.trash, Room: writeRoom{v}, Logger: config.Logger,
		Perform: v.record, TimeOfWrite: v.clock.ofWrite, IsConnected: config.Uplink.IsConnected, Released: func() { v.Outbox.Wake() },
	})
	v.Follower = follow.New(follow.Config{ID: v.atVice, Meta: meta, Mount: v.Mount, Remote: v.remote, Logger: config.Logger})
	v.Fetcher = fetch.New(fetch.Config{
		ID: v.atVice, DB: config.DB, Meta: meta, Blobs: config.Blobs, ChunkIndex: v.ChunkIndex(), Trash: v.trash,
		Remote: v.remote, Follower: v.Follower, Uses: v.Uses, Space: config.Space, Files: v.files, Logger: config.Logger,
		IsFenced: v.isFenced, FollowsScans: config.FollowsScans,
	})
	v.streams = stream.New(stream.Config{
		ID: config.ID, DB: config.DB, Meta: meta, Mount: v.Mount, Remote: v.remote, Follower: v.Follower, Fetcher: v.Fetcher,
		Uses: v.Uses, Space: config.Space, Files: streamFiles{v}, Logger: config.Logger, Patience: config.Patience,
	})
	v.Scrubber = scrub.New(scrub.Config{
		Meta: meta, Blobs: config.Blobs, Unsynced: config.Unsynced, ChunkIndex: v.ChunkIndex(), Remote: v.remote, Files: v.files,
		WithChunks: v.Fetcher.WithChunks, Fetch: v.Fetcher.Fetch, Tell: v.Mount.Tell, Logger: config.Logger,
	})
	v.Resender = resend.New(resend.Config{
		Node: config.Node, DB: config.DB, Meta: meta, Blobs: config.Blobs, Follower: v.Follower, Archive: config.Archive, Logger: config.Logger,
	})
	v.Outbox, err = upload.New(upload.Config{
		ID: v.atVice, Node: config.Node, DB: config.DB, Meta: meta, Blobs: config.Blobs, ChunkIndex: v.ChunkIndex(), Files: v.files,
		Follower: v.Follower, Mint: config.Mint, Checked: v.Scrubber.Checked, SetAside: v.setAside,
		Fetch: v.Fetcher.Fetch, RoomChanged: &config.Space.Changed, Logger: config.Logger,
	})
	return v, err
}

func (v *Volume) afterCommit(effects cache.Effects) {
	totals := v.meta.Totals()
	v.bytes.Store(totals.Bytes)
	v.unsentBytes.Store(totals.UnsentBytes)
	v.hoardedBytes.Store(totals.HoardedBytes)
	v.objects.Store(totals.Objects)
	if effects.HoardDirty || v.config.Space.HasTooManyObjects() {
		v.HoardDirty.Raise()
	}
}

// ID returns the volume's ID at Vice.
func (v *Volume) ID() tree.ID { return v.atVice }

// Logger returns the logger that names the volume.
func (v *Volume) Logger() *slog.Logger { return v.config.Logger }

// Settings returns the volume's settings as last heard.
func (v *Volume) Settings() protocol.Settings { return v.meta.Settings() }

// KeepMount starts to note what another process would need to take over the mount
// that is about to be attached. It returns the token for Resumed.
func (v *Volume) KeepMount() (token uint64, err error) {
	v.meta.Lock()
	defer v.meta.Unlock()
	return v.Mount.Start(v.config.Mounting)
}

// Attach sets the kernel that is told of changes.
func (v *Volume) Attach(kernel mountstate.Kernel) {
	v.meta.Lock()
	defer v.meta.Unlock()
	v.Mount.Attach(kernel)
}

// Detach says that the kernel is gone, and will release no handle. What programs have
// written is logged, except for rewrites that they had not finished.
func (v *Volume) Detach() error {
	v.meta.Lock()
	defer v.meta.Unlock()
	v.streams.EndAll()
	return errors.Join(v.Mount.End(), v.files.Detach())
}

// perform is record for an update that its program can still be refused.
func (v *Volume) perform(c *cache.Cache, r tree.Record) error {
	if c.Log.Extent().IsStepFull() {
		return syscall.ENOSPC
	}
	return v.record(c, r)
}

// record applies and logs one update. r needs no ID, and no Time if it is now.
func (v *Volume) record(c *cache.Cache, r tree.Record) error {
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
		r.Seen.Content = v.seen(c, c.Entry(victim))
	}
	return c.Perform(r)
}

// Inspect runs read on the cache, for those who fill it in the background.
func (v *Volume) Inspect(read func(*cache.Cache) error) error { return v.meta.Read(read) }

// Amend runs write on the cache, which must change nothing that programs can see.
func (v *Volume) Amend(write func(*cache.Cache) error) error { return v.meta.Write(write) }

// Attempt is metadata.Store.Attempt, for the hoard's switch.
func (v *Volume) Attempt(try func(*cache.Cache) bool, otherwise func(*cache.Cache)) (isCommitted bool, err error) {
	return v.meta.Attempt(try, otherwise)
}

// ChunkIndex returns the chunks that the cache has of the volume.
func (v *Volume) ChunkIndex() chunkindex.ChunkIndex {
	return chunkindex.ChunkIndex{DB: v.config.DB, Scope: metadata.Scope(v.config.ID), Blobs: v.config.Blobs}
}
