package maintenance

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/time/rate"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// scrubRate is how many bytes a second the scheduled scrub reads.
const scrubRate = 32 << 20

// scrubbedPath is an empty file that each scrub touches, so that the schedule
// survives restarts. A wrong clock makes one scrub early.
func (w *Worker) scrubbedPath() string { return filepath.Join(w.config.Dir, "scrubbed") }

func (w *Worker) scrubIsDue(since time.Duration) bool {
	info, err := os.Stat(w.scrubbedPath())
	if err != nil {
		_ = os.WriteFile(w.scrubbedPath(), nil, 0o600) // failing that, since decides
		return since >= w.config.ScrubInterval
	}
	return max(since, time.Since(info.ModTime()).Abs()) >= w.config.ScrubInterval
}

func (w *Worker) scrubSlowly(ctx context.Context) error {
	limiter := rate.NewLimiter(scrubRate, scrubRate)
	_, err := w.verify(ctx, func(bytes int64) error { return limiter.WaitN(ctx, int(bytes)) })
	if ctx.Err() == nil {
		err = errors.Join(err, os.WriteFile(w.scrubbedPath(), nil, 0o600))
	}
	return err
}

// Scrub implements protocol.Operations.
func (w *Worker) Scrub(ctx context.Context) (protocol.Scrub, error) {
	report, err := w.verify(ctx, func(int64) error { return nil })
	if err == nil {
		err = w.config.Replica.Barrier(ctx)
	}
	if err == nil {
		err = w.mend(ctx, true)
	}
	if report.Lost = w.lost.Load(); err == nil {
		policy := w.policy()
		policy.linger = 0
		report.FreedBytes, err = w.collectAll(ctx, policy)
	}
	return report, err
}

// verify reads all chunks and all volumes' rows. Damage to chunks wakes mend.
func (w *Worker) verify(ctx context.Context, pace func(bytes int64) error) (report protocol.Scrub, err error) {
	ids, err := w.config.Chunks.Pools()
	for _, id := range ids {
		pool, poolErr := w.config.Chunks.Pool(id)
		if poolErr == nil {
			var chunks, damaged int64
			chunks, damaged, poolErr = pool.Verify(ctx, pace)
			report.Chunks, report.Damaged = report.Chunks+chunks, report.Damaged+damaged
		}
		err = errors.Join(err, poolErr)
	}
	return report, errors.Join(err, w.config.Service.View(func(tx *kv.Tx) (err error) {
		for v := range volume.All(tx) {
			v.Check(func(problem string) {
				if err == nil {
					err = fmt.Errorf("volume %s is unsound: %s; `coda fsck` lists more", v.State().Name, problem)
				}
			})
			if err != nil || ctx.Err() != nil {
				break
			}
		}
		return errors.Join(err, ctx.Err())
	}))
}
