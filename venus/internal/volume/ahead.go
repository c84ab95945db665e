package volume

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// Inspect runs read on the cache, for those who fill it in the background.
func (v *Volume) Inspect(read func(*cache.Cache) error) error { return v.read(read) }

// Amend runs write on the cache, which must change nothing that programs can see.
func (v *Volume) Amend(write func(*cache.Cache) error) error { return v.write(write) }

// ErrInUse says that a file's copy cannot give way to a newer version for now.
var ErrInUse = errors.New("a program holds on to an older version")

// forethought says how to fetch files that no program has asked for yet.
type forethought struct {
	room *space.Grant
	// patience is how long a program that comes to need one of them waits for its batch.
	patience time.Duration
	// used, if not 0, ranks them as if they had been used once at that time.
	used uint64
}

func (how forethought) stamp(c *cache.Cache, file tree.ID) {
	if e := c.Entry(file); e != nil && e.Standing.Used < how.used && !e.Standing.Reused {
		standing := e.Standing
		standing.Used = how.used
		c.SetStanding(e, standing)
	}
}

// FetchAhead brings files into the room that has been granted for them. It returns
// those that it has failed on, or what has kept it from trying.
func (v *Volume) FetchAhead(ctx context.Context, files []tree.ID, room *space.Grant) (failed map[tree.ID]error, err error) {
	const atOnce = 8
	failed = map[tree.ID]error{}
	err = v.call(ctx, func(ctx context.Context, vice protocol.Service) error {
		// One bad chunk fails a batch, so what is left of it is tried file by file.
		if err := v.fetchBatch(ctx, v.chunks(vice), files, forethought{room: room}); isCutShort(ctx, err) {
			return err
		}
		var mu sync.Mutex
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(atOnce)
		for _, id := range files {
			group.Go(func() error {
				err := v.fetchYielding(ctx, vice, id, room.Reserve, room.Release)
				if err == nil || isCutShort(ctx, err) {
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

// isCutShort reports whether err says nothing about the file that was being fetched.
func isCutShort(ctx context.Context, err error) bool {
	return err != nil && (ctx.Err() != nil || errors.Is(err, protocol.ErrUnavailable))
}

// fetchYielding fetches a file, unless it is cached or a program takes the transfer over.
func (v *Volume) fetchYielding(ctx context.Context, vice protocol.Service, id tree.ID, reserve reserver, release func()) error {
	mine, yield := context.WithCancel(ctx)
	defer yield()
	var own, other *transfer
	v.mu.Lock()
	err := v.view(func(c *cache.Cache) error {
		e := c.Entry(id)
		switch other = v.arriving[id]; {
		case other != nil || e == nil || !e.View().Exists() || e.IsCached():
		case !v.needsDownload(c, e):
			return ErrInUse
		default:
			own = v.beginTransfer(id)
			own.yield = yield
		}
		return nil
	})
	v.mu.Unlock()
	if own != nil {
		defer v.endTransfer(own)
		if err = v.fetchOne(mine, vice, id, reserve); mine.Err() != nil {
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
