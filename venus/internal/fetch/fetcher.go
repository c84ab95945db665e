// Package fetch brings the contents of files into a volume's cache: for a program that
// waits, ahead of one that goes through a tree, for the hoard, and when Vice has a new
// version. A file has one transfer at a time, and an interrupted download resumes.
package fetch

import (
	"log/slog"
	"sync/atomic"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/follow"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
	"github.com/kubecoda/kubecoda/venus/internal/space"
	"github.com/kubecoda/kubecoda/venus/internal/trash"
	"github.com/kubecoda/kubecoda/venus/internal/usage"
)

// OpenFiles is what a Fetcher must know of the files that programs have open on blobs.
// The methods are called with the volume's lock held, the first four perhaps only to
// read. They take any Node, and none of them may run a transaction.
type OpenFiles interface {
	// IsOpen reports whether node is open on its blob. A new version then gets a new
	// Node, unless it only adds to the old one, and the copy is not evicted.
	IsOpen(node cache.Node) bool
	// IsWritten reports whether a program may write node at any moment. Its copy then
	// gives way to no other version.
	IsWritten(node cache.Node) bool
	// HasUnloggedWrites reports whether the blob of node has writes that the log lacks.
	HasUnloggedWrites(node cache.Node) bool
	// IsDatabase reports whether node is open as a file of a SQLite database. Its
	// write-ahead log then stays at the same version.
	IsDatabase(node cache.Node) bool
	// Overwritten says that the blob of node, which need not be open, has been changed
	// in place to hold another version. held is the copy that the update under way stores.
	Overwritten(node cache.Node, held cache.Copy)
}

// Config is what a Fetcher works with.
type Config struct {
	ID         tree.ID
	DB         *kv.DB
	Meta       *metadata.Store
	Blobs      blob.Dir
	ChunkIndex chunkindex.ChunkIndex
	Trash      *trash.Bin
	Remote     *remote.Caller
	Follower   *follow.Follower
	Uses       *usage.Tracker
	Space      *space.Space
	Files      OpenFiles
	Logger     *slog.Logger
	// IsFenced reports whether programs must keep the versions that they have seen.
	IsFenced func() bool
	// FollowsScans has files and listings fetched ahead of a program that goes through a tree.
	FollowsScans bool
}

// Fetcher fetches the files of one volume. It is safe for concurrent use.
type Fetcher struct {
	config Config
	meta   *metadata.Store

	missed, missedOffline, fetched atomic.Int64

	// The volume's lock guards these.
	arriving map[tree.ID]*transfer
	partials []*partial
	outdated map[tree.ID]bool // files whose new versions are to be fetched unasked
	scanning *scan
}

// New returns a Fetcher. Call ResumePartials before the first fetch.
func New(config Config) *Fetcher {
	f := &Fetcher{config: config, meta: config.Meta, arriving: map[tree.ID]*transfer{}, outdated: map[tree.ID]bool{}}
	f.meta.AfterCommit(func(effects cache.Effects) { f.NoteOutdated(effects.Outdated...) })
	config.Trash.OnDelete(func(c *cache.Cache, number uint64) { partialRows.Delete(c.Tx(), kv.Number(number)) })
	config.Uses.OnOpen(f.noteHit)
	return f
}

// Counts returns the misses since the start, those of them that found Vice out of
// reach, and the bytes of the files that have been fetched.
func (f *Fetcher) Counts() (misses, offlineMisses, bytes int64) {
	return f.missed.Load(), f.missedOffline.Load(), f.fetched.Load()
}
