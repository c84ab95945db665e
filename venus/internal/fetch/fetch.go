package fetch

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
	"github.com/kubecoda/kubecoda/venus/internal/remote"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// A file may change while it is fetched. The first program to open the outdated copy then
// keeps all others at that version, also those that began later. So it is fetched again if
// one of them is waiting, or if that costs little.
const (
	mostFetches = 3
	quickFetch  = time.Second
)

// latePoll is how often FetchOrGiveUp asks whether Vice has fallen silent.
const latePoll = 100 * time.Millisecond

// Fetch gives a file a copy of its current version, unless programs are writing
// the copy that it has.
func (f *Fetcher) Fetch(ctx context.Context, id tree.ID) error {
	if traffic.ClassOf(ctx) == traffic.Hoard {
		return f.fetchUntilWanted(ctx, id)
	}
	wanted, err := f.joinTransfer(id)
	if err == nil {
		err = f.fetchShared(ctx, id)
	}
	// The fetch that it has joined may have ended with an older version than was wanted.
	if err == nil && !wanted.IsZero() && f.lacks(id, wanted) {
		err = f.fetchShared(ctx, id)
	}
	return err
}

// lacks reports whether a file's copy is neither the given version nor the current one.
func (f *Fetcher) lacks(id tree.ID, version content.Ref) (lacks bool) {
	_ = f.meta.Read(func(c *cache.Cache) error { // the open will meet any error
		e := c.Entry(id)
		lacks = f.needsDownload(c, e) && e.Copy.Content != version
		return nil
	})
	return lacks
}

// fetchShared fetches a file once for all the programs that wait for it.
func (f *Fetcher) fetchShared(ctx context.Context, id tree.ID) error {
	return f.config.Remote.Share(ctx, fetchKey(id), func(ctx context.Context, vice protocol.Service) error {
		t := f.takeOver(ctx, id, nil)
		defer f.endTransfer(t)
		started := time.Now()
		if err := f.fetchOne(ctx, vice, id, f.reserverFor(t)); err != nil {
			return err
		}
		for n := 1; n < mostFetches && f.goesOn(t, time.Since(started)); n++ {
			if err := f.fetchOne(ctx, vice, id, f.reserverFor(t)); err != nil {
				f.config.Logger.Debug("cannot fetch a newer version", "error", err)
				break // the last one serves
			}
		}
		return nil
	})
}

// fetchUntilWanted is Fetch for when no program is waiting. One that comes takes over,
// since to join this fetch would be to wait behind the log.
func (f *Fetcher) fetchUntilWanted(ctx context.Context, id tree.ID) error {
	return f.config.Remote.Call(ctx, func(ctx context.Context, vice protocol.Service) (err error) {
		// The first may only wait for another transfer, of an older version.
		for n := 0; n < 2 && err == nil; n++ {
			err = f.fetchYielding(ctx, vice, id, f.config.Space.Reserve, func() {})
		}
		if errors.Is(err, ErrInUse) {
			return nil
		}
		return err
	})
}

func fetchKey(file tree.ID) string { return "fetch" + string(file[:]) }

// joinTransfer tells the transfer of a file which version is wanted by now, and returns
// that. With no transfer it returns zero.
func (f *Fetcher) joinTransfer(file tree.ID) (wanted content.Ref, err error) {
	f.meta.Lock()
	defer f.meta.Unlock()
	t := f.arriving[file]
	if t == nil {
		return wanted, nil
	}
	err = f.meta.View(func(c *cache.Cache) error {
		t.wanted = c.Object(file).Content
		return nil
	})
	return t.wanted, err
}

// goesOn reports whether a shared fetch is to get another version. If not, nobody can join it any more.
func (f *Fetcher) goesOn(t *transfer, took time.Duration) (again bool) {
	f.meta.Lock()
	defer f.meta.Unlock()
	_ = f.meta.View(func(c *cache.Cache) error { // the open will meet any error
		e := c.Entry(t.file)
		again = f.needsDownload(c, e) && (took < quickFetch || !t.wanted.IsZero() && t.wanted != e.Copy.Content)
		return nil
	})
	if t.wanted = (content.Ref{}); !again {
		f.config.Remote.Unshare(fetchKey(t.file))
	}
	return again
}

// reserverFor makes room for a program's file, in the place of its old version if need be.
func (f *Fetcher) reserverFor(t *transfer) reserver {
	return func(ctx context.Context, bytes int64) (func(), error) {
		release, err := f.config.Space.Reserve(ctx, bytes)
		if !errors.Is(err, syscall.ENOSPC) {
			return release, err
		}
		f.meta.Lock()
		t.needsOldRoom = true
		f.meta.Unlock()
		return f.config.Space.Reserve(ctx, bytes)
	}
}

// fetchOne is Fetch for a caller that has the file's transfer.
func (f *Fetcher) fetchOne(ctx context.Context, vice protocol.Service, id tree.ID, reserve reserver) error {
	err := f.extend(ctx, vice, id)
	if err == nil {
		err = f.download(ctx, vice, id, reserve)
	}
	if !errors.Is(err, content.ErrMissing) {
		return err
	}
	// That version may be history by now.
	if err := f.config.Follower.Refresh(ctx, vice, 0); err != nil {
		return err
	}
	err = f.meta.Write(func(c *cache.Cache) error {
		// The hoard's present version cannot be completed, so it need not be kept either.
		if e := c.Entry(id); e != nil && len(e.Deferred) > 0 && (e.Rules != "" || traffic.ClassOf(ctx) != traffic.Hoard) {
			c.Watch()
			c.Expedite(id)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return f.download(ctx, vice, id, reserve)
}

func (f *Fetcher) needsDownload(c *cache.Cache, e *cache.Entry) bool {
	// A file that is being rewritten may have no copy, and needs none.
	return e != nil && e.View().Exists() && (!e.Copy.Exists() && !f.config.Files.IsWritten(e.Node) || e.IsStale() && f.mayUpdate(c, e))
}

// mayUpdate reports whether a stale copy can give way to a new version.
func (f *Fetcher) mayUpdate(c *cache.Cache, e *cache.Entry) bool {
	isWritten := func(e *cache.Entry) bool { return f.config.Files.IsWritten(e.Node) }
	return !isWritten(e) && !f.config.IsFenced() && !f.isBound(c, e) && !slices.ContainsFunc(sqliteset.StaleBeside(c, e), isWritten)
}

// FetchOrGiveUp is Fetch for a file that has a stale copy to fall back on. It returns nil
// if the file's copy may serve now. The stale one may only while Vice is out of reach or
// silent, since programs may have read newer versions of other files. The fetch goes on.
func (f *Fetcher) FetchOrGiveUp(ctx context.Context, id tree.ID) error {
	patient, giveUp := context.WithCancel(ctx)
	defer giveUp()
	go func() {
		defer giveUp()
		for !f.config.Remote.Uplink.IsLate() {
			select {
			case <-time.After(latePoll):
			case <-patient.Done():
				return
			}
		}
	}()
	err := f.Fetch(patient, id)
	if remote.IsCutShort(patient, err) {
		return ctx.Err()
	}
	return err
}
