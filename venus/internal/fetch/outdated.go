package fetch

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// FetchOutdated deals with the files that have got new versions since they were
// cached. With Push it fetches them all; otherwise only what has been appended
// to those that programs are reading. It confirms what was borrowed first.
func (f *Fetcher) FetchOutdated(ctx context.Context, vice protocol.Service) error {
	if err := f.config.Follower.Confirm(ctx, vice); err != nil {
		return err
	}
	f.meta.Lock()
	ids := slices.Collect(maps.Keys(f.outdated))
	clear(f.outdated)
	f.meta.Unlock()
	for i, id := range ids {
		var err error
		if f.meta.Settings().OnUpdate == protocol.Push {
			err = f.Fetch(ctx, id)
		} else if f.isOpen(id) {
			err = f.extend(ctx, vice, id)
		}
		if errors.Is(err, protocol.ErrUnavailable) || ctx.Err() != nil {
			f.meta.Lock()
			defer f.meta.Unlock()
			f.NoteOutdated(ids[i:]...)
			return err
		} else if err != nil {
			f.config.Logger.Warn("cannot fetch a new version", "error", err)
		}
	}
	return f.FetchHeldBack(ctx)
}

// NoteOutdated adds files for FetchOutdated to deal with. The caller holds the lock.
func (f *Fetcher) NoteOutdated(files ...tree.ID) {
	for _, id := range files {
		f.outdated[id] = true
	}
	if len(files) > 0 {
		f.config.Follower.RemoteChanged.Raise()
	}
}

func (f *Fetcher) isOpen(id tree.ID) (isOpen bool) {
	err := f.meta.Read(func(c *cache.Cache) error {
		e := c.Entry(id)
		isOpen = e != nil && f.config.Files.IsOpen(e.Node)
		return nil
	})
	return isOpen && err == nil
}
