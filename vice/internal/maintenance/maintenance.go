// Package maintenance is what a member does for its own data with nobody asking: it
// fetches the chunks that it has missed, checks and repairs those that it has,
// and frees those that nothing needs.
//
// A pool is collected when an upload needs room, when it has gained much garbage, and
// at intervals. The fuller the disk, the less stays that no file has: dead versions go
// at once when room is short, and the grace of uploads shrinks to an hour, and to
// 10 minutes when contents are refused. The grace does not run while a node goes on
// uploading for one commit.
package maintenance

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/chunkstore"
	"github.com/kubecoda/kubecoda/vice/internal/disk"
	"github.com/kubecoda/kubecoda/vice/internal/mirror"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
	"github.com/kubecoda/kubecoda/vice/internal/service"
)

const (
	// tick is how often the schedule is looked at.
	tick = time.Second
	// retryInterval follows a failure, mostly for want of a quorum.
	retryInterval = 5 * time.Second
)

// Config is what a Worker works with.
type Config struct {
	Service *service.Service
	Replica *replica.Replica
	Chunks  *chunkstore.Store
	Mirror  *mirror.Mirror
	Disk    *disk.Guard
	Logger  *slog.Logger
	// Dir holds the note of when the last scrub ended.
	Dir string
	// UploadGrace is how long a chunk that no commit names is kept.
	UploadGrace   time.Duration
	ScrubInterval time.Duration
}

// Worker is safe for concurrent use.
type Worker struct {
	config Config

	// mending is held during a pass of mend, and guards mended.
	mending sync.Mutex
	mended  mended
	// collecting is held during a garbage collection, and guards retired.
	collecting sync.Mutex
	// retired has, by pool and volume, the stamp up to which collections have been told of retired versions.
	retired  map[tree.ID]map[tree.ID]uint64
	accounts *accounts

	// collectTook is the time.Duration of the last collection.
	collectTook atomic.Int64

	complete atomic.Uint64
	lost     atomic.Int64
	// deleted says that a volume has gone since the last collection began.
	deleted atomic.Bool
}

// New returns a Worker that has yet to look at anything.
func New(config Config) *Worker {
	return &Worker{config: config, retired: map[tree.ID]map[tree.ID]uint64{}, accounts: newAccounts()}
}

// Describe fills in what the member knows about its chunks and its disk.
func (w *Worker) Describe(member *protocol.Member) {
	member.Complete, member.Lost = w.complete.Load(), w.lost.Load()
	free, pressure := w.config.Disk.Usage()
	member.FreeBytes, member.Full = free, pressure == disk.Full
	switch {
	case member.Full:
		member.Problem = "its disk is full"
	case member.Lost > 0:
		member.Problem = "no member has some files' contents; `coda fsck` names them"
	}
}

// Run does the maintenance until ctx ends.
func (w *Worker) Run(ctx context.Context) {
	var running sync.WaitGroup
	running.Go(func() { w.runMend(ctx) })
	running.Go(func() { w.runReclaims(ctx) })
	running.Go(func() { w.repeat(ctx, "collect garbage", w.collectIsDue, w.tidy) })
	running.Go(func() { w.repeat(ctx, "scrub", w.scrubIsDue, w.scrubSlowly) })
	running.Go(func() {
		w.repeat(ctx, "tend the disk's ballast", func(time.Duration) bool { return true }, func(context.Context) error { return w.config.Disk.Tend() })
	})
	running.Go(func() {
		w.repeat(ctx, "expire snapshots", func(time.Duration) bool { return w.config.Replica.Leads() }, w.config.Service.ExpireSnapshots)
	})
	running.Wait()
}

// repeat calls do whenever due says so, given the time since it last succeeded.
func (w *Worker) repeat(ctx context.Context, what string, due func(since time.Duration) bool, do func(context.Context) error) {
	var failure string
	for last, pause := time.Now(), tick; sleep(ctx, pause); {
		if pause = tick; !due(time.Since(last)) {
			continue
		}
		err := do(ctx)
		if w.report(ctx, what, err, &failure); errors.Is(err, protocol.ErrUnavailable) {
			pause = retryInterval
		} else {
			last = time.Now()
		}
	}
}

// report logs a failure, unless it is the same as the last.
func (w *Worker) report(ctx context.Context, what string, err error, last *string) {
	if err == nil {
		*last = ""
	} else if ctx.Err() == nil && err.Error() != *last {
		*last = err.Error()
		w.config.Logger.Warn("cannot "+what+" for now", "error", err)
	}
}

// sleep reports whether ctx has lasted for d.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
