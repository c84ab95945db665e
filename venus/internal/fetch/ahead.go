package fetch

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// ErrInUse says that a file's copy cannot give way to a newer version for now.
var ErrInUse = errors.New("a program holds on to an older version")

// prefetchOptions says how to fetch files that no program has asked for yet.
type prefetchOptions struct {
	room *space.Grant
	// patience is how long a program that comes to need one of them waits for its batch.
	patience time.Duration
	// used, if not 0, ranks them as if they had been used once at that time.
	used uint64
}

func (how prefetchOptions) stamp(c *cache.Cache, file tree.ID) {
	if e := c.Entry(file); e != nil && e.Standing.Used < how.used && !e.Standing.Reused {
		standing := e.Standing
		standing.Used = how.used
		c.SetStanding(e, standing)
	}
}

// FetchAhead brings files into the room that has been granted for them. It returns
// those that it has failed on, or what has kept it from trying.
func (f *Fetcher) FetchAhead(ctx context.Context, files []tree.ID, room *space.Grant) (failed map[tree.ID]error, err error) {
	const atOnce = 8
	failed = map[tree.ID]error{}
	err = f.config.Remote.Call(ctx, func(ctx context.Context, vice protocol.Service) error {
		// One bad chunk fails a batch, so what is left of it is tried file by file.
		if err := f.fetchBatch(ctx, f.Chunks(vice), files, prefetchOptions{room: room}); remote.IsCutShort(ctx, err) {
			return err
		}
		var mu sync.Mutex
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(atOnce)
		for _, id := range files {
			group.Go(func() error {
				err := f.fetchYielding(ctx, vice, id, room.Reserve, room.Release)
				if err == nil || remote.IsCutShort(ctx, err) {
					return err
				}
				mu.Lock()
				defer mu.Unlock()
				failed[id] = err
				return nil
			})
		}
		return group.Wait()
	})
	return failed, err
}

// FetchInto is FetchAhead for one file. The caller is in remote.Caller.WhileOpen.
func (f *Fetcher) FetchInto(ctx context.Context, file tree.ID, room *space.Grant) error {
	return f.config.Remote.Ask(ctx, func(ctx context.Context, vice protocol.Service) error {
		return f.fetchYielding(ctx, vice, file, room.Reserve, room.Release)
	})
}

// fetchYielding fetches a file, unless it is cached or a program takes the transfer over.
func (f *Fetcher) fetchYielding(ctx context.Context, vice protocol.Service, id tree.ID, reserve reserver, release func()) error {
	mine, yield := context.WithCancel(ctx)
	defer yield()
	var own, other *transfer
	f.meta.Lock()
	err := f.meta.View(func(c *cache.Cache) error {
		e := c.Entry(id)
		switch other = f.arriving[id]; {
		case other != nil || e == nil || !e.View().Exists() || e.IsCached():
		case !f.needsDownload(c, e):
			return ErrInUse
		default:
			own = f.beginTransfer(id)
			own.yield = yield
		}
		return nil
	})
	f.meta.Unlock()
	if own != nil {
		defer f.endTransfer(own)
		if err = f.fetchOne(mine, vice, id, reserve); mine.Err() != nil {
			return ctx.Err()
		}
	} else if other != nil {
		release() // the other has made room for itself
		select {
		case <-other.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}
