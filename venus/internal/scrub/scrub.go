// Package scrub finds and mends the damage that a disk does to cached files, and keeps it
// from reaching Vice. It compares bytes with their hashes at three times:
//
//   - all clean copies, slowly and again and again, in the background;
//   - the old bytes that an edit keeps, before the edit is made or sent;
//   - the clean copies from before a loss of power, at the latest when they are opened.
//
// A damaged chunk is fetched again and put in its place. A clean copy that cannot be mended
// is dropped, and any other cannot be opened or sent until it is.
package scrub

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
)

// scanStep is the number of entries that are read in one hold of the lock.
const scanStep = 256

// Files are the files that programs have open. Each method needs the volume's lock held.
type Files interface {
	// IsAsLogged reports whether nothing can have changed a file's blob since it was last logged or fetched.
	IsAsLogged(node cache.Node) bool
	// WhileStill runs use while no program writes a file, or fails.
	WhileStill(node cache.Node, use func() error) error
}

// Config is what a Scrubber works with.
type Config struct {
	Meta  *metadata.Store
	Blobs blob.Dir
	// Unsynced may be nil.
	Unsynced   *blob.Unsynced
	ChunkIndex chunkindex.ChunkIndex
	Remote     *remote.Caller
	Files      Files
	// WithChunks runs use on the cheapest way to the volume's chunks.
	WithChunks func(ctx context.Context, use func(context.Context, content.Source) error) error
	// Fetch gives a file a copy.
	Fetch func(ctx context.Context, file tree.ID) error
	// Tell passes an invalidation to the kernel. It needs the lock held.
	Tell   func(cache.Invalidation)
	Logger *slog.Logger
}

// Scrubber checks the copies of one volume. It is safe for concurrent use.
type Scrubber struct {
	config Config
	meta   *metadata.Store

	// These are for Report.
	checked, damaged, mended, lastPass atomic.Int64

	// upTo is the last blob in doubt, or 0.
	upTo     atomic.Uint64
	checking singleflight.Group
	// hasFlaws mirrors flaws, for opens that hold no lock.
	hasFlaws atomic.Bool

	// The volume's lock guards these. Both are by blob.
	cleared map[uint64]bool
	flaws   map[uint64][]flaw
}

// New returns the scrubber of a volume. Start must follow.
func New(config Config) *Scrubber {
	return &Scrubber{config: config, meta: config.Meta, cleared: map[uint64]bool{}, flaws: map[uint64][]flaw{}}
}

// Check mends or drops a file's copy if it is in doubt or known to be damaged, and fails if
// it can do neither. Call it before the copy is opened.
func (s *Scrubber) Check(ctx context.Context, node cache.Node) error {
	if s.hasFlaws.Load() {
		if err := s.mendKnown(ctx, node); err != nil {
			return err
		}
	}
	if s.upTo.Load() == 0 {
		return nil
	}
	return s.checkDoubted(func(c *cache.Cache) *cache.Entry { return c.ByNode(node) })
}

// Report says what has been checked and found.
func (s *Scrubber) Report() control.Scrub {
	report := control.Scrub{CheckedBytes: s.checked.Load(), Damaged: s.damaged.Load(), Mended: s.mended.Load()}
	if ended := s.lastPass.Load(); ended != 0 {
		report.LastPass = time.Unix(ended, 0).UTC()
	}
	return report
}
