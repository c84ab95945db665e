package volume

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// unlistedError stops a transaction that needs all the entries of a directory.
type unlistedError struct{ dir tree.ID }

func (unlistedError) Error() string { return "a directory is not cached" }

func needListing(e *cache.Entry) error {
	if e.View().Kind == tree.Dir && !e.Listed {
		return unlistedError{e.ID()}
	}
	return nil
}

// transactor is Volume.read, Volume.write or the like.
type transactor func(func(*cache.Cache) error) error

// withListings runs a transaction, again after fetching each listing that it lacks.
func (v *Volume) withListings(ctx context.Context, run transactor, transaction func(*cache.Cache) error) error {
	for {
		err := run(transaction)
		unlisted, isMiss := errors.AsType[unlistedError](err)
		if !isMiss {
			return err
		}
		err = v.serveMiss(ctx, unlisted.dir, func() error {
			return v.orBorrow(ctx, unlisted.dir, v.share(ctx, "list"+string(unlisted.dir[:]), func(ctx context.Context, vice protocol.Service) error {
				dirs, more := v.surveyFor(unlisted.dir)
				return v.survey(ctx, vice, dirs, more)
			}))
		})
		if err != nil {
			return err
		}
	}
}

// share makes one call to Vice for all who need key at the same time. The call
// goes on if they give up.
func (v *Volume) share(ctx context.Context, key string, call func(context.Context, protocol.Service) error) error {
	class := traffic.ClassOf(ctx)
	done := v.misses.DoChan(key, func() (any, error) { return nil, v.call(traffic.With(v.lifetime, class), call) })
	select {
	case result := <-done:
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// call runs work against Vice.
func (v *Volume) call(ctx context.Context, work func(context.Context, protocol.Service) error) error {
	return v.whileOpen(func() error { return v.ask(ctx, work) })
}

// whileOpen runs work unless the volume is closed. Closing waits for it, so it must not nest.
func (v *Volume) whileOpen(work func() error) error {
	v.working.RLock()
	defer v.working.RUnlock()
	if err := v.lifetime.Err(); err != nil {
		return err
	}
	return work()
}

// fetch gives a file a copy of its current version, unless programs are writing
// the copy that it has.
func (v *Volume) fetch(ctx context.Context, id tree.ID) error {
	return v.share(ctx, "fetch"+string(id[:]), func(ctx context.Context, vice protocol.Service) error {
		t := v.takeOver(ctx, id, nil)
		defer v.endTransfer(t)
		return v.fetchOne(ctx, vice, id, func(ctx context.Context, bytes int64) (func(), error) {
			release, err := v.config.Space.Reserve(ctx, bytes)
			if !errors.Is(err, syscall.ENOSPC) {
				return release, err
			}
			v.mu.Lock()
			t.needsOldRoom = true
			v.mu.Unlock()
			return v.config.Space.Reserve(ctx, bytes)
		})
	})
}

// fetchOne is fetch for a caller that has the file's transfer.
func (v *Volume) fetchOne(ctx context.Context, vice protocol.Service, id tree.ID, reserve reserver) error {
	err := v.extend(ctx, vice, id)
	if err == nil {
		err = v.download(ctx, vice, id, reserve)
	}
	if errors.Is(err, content.ErrMissing) { // that version may be history by now
		if err = v.Refresh(ctx, vice, 0); err == nil {
			err = v.download(ctx, vice, id, reserve)
		}
	}
	return err
}

func (v *Volume) needsDownload(c *cache.Cache, e *cache.Entry) bool {
	return e != nil && e.View().Exists() && (!e.Copy.Exists() || e.IsStale() && v.mayUpdate(c, e))
}

// mayUpdate reports whether a stale copy can give way to a new version.
func (v *Volume) mayUpdate(c *cache.Cache, e *cache.Entry) bool {
	return !v.files[e.Node].isWritten() && !v.isFenced() && !v.isBound(c, e)
}

// fetchOrGiveUp is fetch for a file that has a stale copy to fall back on. It
// stops waiting when Vice falls silent; the fetch goes on.
func (v *Volume) fetchOrGiveUp(ctx context.Context, id tree.ID) error {
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	go func() {
		defer giveUp()
		for !v.config.Uplink.IsLate() {
			select {
			case <-time.After(changedRetry):
			case <-ctx.Done():
				return
			}
		}
	}()
	return v.fetch(ctx, id)
}
