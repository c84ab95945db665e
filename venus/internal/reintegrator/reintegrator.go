// Package reintegrator keeps a volume in step with Vice while there is a
// connection: it drains the change log, and follows the volume's callback.
package reintegrator

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// gather is how long a first update waits for others, which may cancel it,
// unless a program is waiting for it.
const gather = 25 * time.Millisecond

// Run works until ctx ends or a call fails, and returns why. It calls current
// once the node has caught up with Vice.
func Run(ctx context.Context, v *volume.Volume, vice protocol.Service, current func()) error {
	group, ctx := errgroup.WithContext(ctx)
	current = sync.OnceFunc(current)
	group.Go(func() error { return follow(ctx, v, vice, current) })
	group.Go(func() error { return fetchOutdated(ctx, v, vice) })

	var bulkBusy atomic.Bool
	r := Rounds{Volume: v, Vice: vice, IsBulkBusy: bulkBusy.Load}
	r.Background = func(isBulk bool, work func() error) {
		if isBulk {
			bulkBusy.Store(true)
		}
		group.Go(func() error {
			if isBulk {
				defer v.Changed.Raise()
				defer bulkBusy.Store(false)
			}
			return work()
		})
	}
	group.Go(func() error { return drain(ctx, r) })
	return errors.Join(group.Wait(), v.Abandon())
}

func drain(ctx context.Context, r Rounds) error {
	for {
		changed := r.Volume.Changed.Next()
		if more, err := r.Next(ctx); err != nil {
			return err
		} else if more {
			continue
		}
		if !r.IsBulkBusy() {
			r.Volume.Rest(changed)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
		select {
		case <-r.Volume.Urged():
		case <-time.After(gather):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
