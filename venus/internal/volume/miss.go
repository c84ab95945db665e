package volume

import (
	"context"
	"errors"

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
