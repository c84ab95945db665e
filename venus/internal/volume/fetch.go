package volume

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// A file may change while it is fetched. The first program to open the outdated copy then
// keeps all others at that version, also those that began later. So it is fetched again if
// one of them is waiting, or if that costs little.
const (
	mostFetches = 3
	quickFetch  = time.Second
)

// fetch gives a file a copy of its current version, unless programs are writing
// the copy that it has.
func (v *Volume) fetch(ctx context.Context, id tree.ID) error {
	if traffic.ClassOf(ctx) == traffic.Hoard {
		return v.fetchUntilWanted(ctx, id)
	}
	if err := v.joinTransfer(id); err != nil {
		return err
	}
	return v.share(ctx, fetchKey(id), func(ctx context.Context, vice protocol.Service) error {
		t := v.takeOver(ctx, id, nil)
		defer v.endTransfer(t)
		started := time.Now()
		if err := v.fetchOne(ctx, vice, id, v.reserverFor(t)); err != nil {
			return err
		}
		for n := 1; n < mostFetches && v.goesOn(t, time.Since(started)); n++ {
			if err := v.fetchOne(ctx, vice, id, v.reserverFor(t)); err != nil {
				v.config.Logger.Debug("cannot fetch a newer version", "error", err)
				break // the last one serves
			}
		}
		return nil
	})
}

// fetchUntilWanted is fetch for when no program is waiting. One that comes takes over,
// since to join this fetch would be to wait behind the log.
func (v *Volume) fetchUntilWanted(ctx context.Context, id tree.ID) error {
	return v.call(ctx, func(ctx context.Context, vice protocol.Service) (err error) {
		// The first may only wait for another transfer, of an older version.
		for n := 0; n < 2 && err == nil; n++ {
			err = v.fetchYielding(ctx, vice, id, v.config.Space.Reserve, func() {})
		}
		if errors.Is(err, ErrInUse) {
			return nil
		}
		return err
	})
}

func fetchKey(file tree.ID) string { return "fetch" + string(file[:]) }

// joinTransfer tells the transfer of a file, if there is one, which version is wanted by now.
func (v *Volume) joinTransfer(file tree.ID) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	t := v.arriving[file]
	if t == nil {
		return nil
	}
	return v.view(func(c *cache.Cache) error {
		t.wanted = c.Object(file).Content
		return nil
	})
}

// goesOn reports whether a shared fetch is to get another version. If not, nobody can join it any more.
func (v *Volume) goesOn(t *transfer, took time.Duration) (again bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	_ = v.view(func(c *cache.Cache) error { // the open will meet any error
		e := c.Entry(t.file)
		again = v.needsDownload(c, e) && (took < quickFetch || !t.wanted.IsZero() && t.wanted != e.Copy.Content)
		return nil
	})
	if t.wanted = (content.Ref{}); !again {
		v.misses.Forget(fetchKey(t.file))
	}
	return again
}

// reserverFor makes room for a program's file, in the place of its old version if need be.
func (v *Volume) reserverFor(t *transfer) reserver {
	return func(ctx context.Context, bytes int64) (func(), error) {
		release, err := v.config.Space.Reserve(ctx, bytes)
		if !errors.Is(err, syscall.ENOSPC) {
			return release, err
		}
		v.mu.Lock()
		t.needsOldRoom = true
		v.mu.Unlock()
		return v.config.Space.Reserve(ctx, bytes)
	}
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
	isWritten := func(e *cache.Entry) bool { return v.files[e.Node].isWritten() }
	return !isWritten(e) && !v.isFenced() && !v.isBound(c, e) && !slices.ContainsFunc(staleBeside(c, e), isWritten)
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
