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

// Updates wait for others, which may cancel them or share their commit: briefly
// at first, and longer while they keep coming. They do not if a program is
// waiting for them, or if there are plenty.
const (
	firstGather = 25 * time.Millisecond
	lastGather  = 400 * time.Millisecond
	plenty      = 2048
)

// Run works until ctx ends or a call fails, and returns why. It calls current
// once the node has caught up with Vice.
func Run(ctx context.Context, v *volume.Volume, vice protocol.Service, current func()) error {
	group, ctx := errgroup.WithContext(ctx)
	checked := make(chan struct{})
	announce := sync.OnceFunc(func() {
		close(checked)
		current()
	})
	group.Go(func() error { return follow(ctx, v, vice, announce) })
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
	group.Go(func() error {
		// A Vice that has lost commits must not get a batch: its stamps would mean other things.
		select {
		case <-checked:
			return drain(ctx, r)
		case <-ctx.Done():
			return nil
		}
	})
	return errors.Join(group.Wait(), v.Abandon())
}

func drain(ctx context.Context, r Rounds) error {
	for gather := firstGather; ; gather = min(2*gather, lastGather) {
		changed := r.Volume.Changed.Next()
		more, err := r.Next(ctx)
		if err != nil {
			return err
		}
		if more && r.Volume.Pending() >= plenty {
			continue
		}
		if !more || r.Volume.Pending() == 0 {
			if !r.IsBulkBusy() {
				r.Volume.Rest(changed)
			}
			select {
			case <-changed:
			case <-ctx.Done():
			}
			gather = firstGather
		}
		select {
		case <-r.Volume.Urged():
		case <-time.After(gather):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
