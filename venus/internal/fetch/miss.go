package fetch

import (
	"context"
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// missRetry is how often a program that waits for Vice tries anyway.
const missRetry = time.Second

// serveMiss runs fetch for a program that lacks an object.
func (f *Fetcher) serveMiss(ctx context.Context, id tree.ID, fetch func() error) error {
	f.missed.Add(1)
	return f.AwaitVice(ctx, id, fetch)
}

// AwaitVice runs fetch. If Vice cannot be reached it notes that the object is lacking,
// and then fails or waits, as the volume's onMiss says.
func (f *Fetcher) AwaitVice(ctx context.Context, id tree.ID, fetch func() error) error {
	for isNoted := false; ; isNoted = true {
		heard := f.config.Follower.RemoteChanged.Next()
		err := fetch()
		if !errors.Is(err, protocol.ErrUnavailable) {
			return err
		}
		if !isNoted {
			f.missedOffline.Add(1)
			if failure := f.config.Uses.NoteMiss(id); failure != nil {
				f.config.Logger.Warn("cannot record a miss", "error", failure)
			}
		}
		if f.meta.Settings().OnMiss != protocol.WaitOnMiss {
			return err
		}
		if call, isCall := ctx.(interface{ HeedAnySignal() }); isCall {
			call.HeedAnySignal()
		}
		select {
		case <-heard:
		case <-time.After(missRetry):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// ServeFileMiss runs fetch for a program that lacks the contents of a file. It counts the
// miss, which may begin a scan, and waits for Vice as AwaitVice does.
func (f *Fetcher) ServeFileMiss(ctx context.Context, file tree.ID, fetch func() error) error {
	defer f.noteMiss(file)()
	return f.serveMiss(ctx, file, fetch)
}

// FetchListing lists a directory for a program that lacks its entries.
func (f *Fetcher) FetchListing(ctx context.Context, dir tree.ID) error {
	return f.serveMiss(ctx, dir, func() error {
		err := f.config.Remote.Share(ctx, "list"+string(dir[:]), func(ctx context.Context, vice protocol.Service) error {
			dirs, more := f.surveyFor(dir)
			return f.config.Follower.SurveyWith(ctx, vice, dirs, more)
		})
		return f.config.Follower.OrBorrow(ctx, dir, err)
	})
}
