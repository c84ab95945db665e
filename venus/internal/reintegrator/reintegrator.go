// Package reintegrator keeps a volume in step with Vice while there is a
// connection: it drains the change log, and follows the volume's callback.
package reintegrator

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Updates wait for others, which may cancel them or share their commit: briefly
// at first, and longer while they keep coming. They do not if a program is
// waiting for them, or if they fill a batch.
const (
	firstGather = 25 * time.Millisecond
	lastGather  = 400 * time.Millisecond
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
	group.Go(func() error { return keepCurrent(ctx, v, vice, announce) })
	group.Go(func() error { return fetchOutdated(traffic.With(ctx, traffic.Hoard), v, vice) })
	group.Go(func() error {
		for {
			if err := send(traffic.With(ctx, traffic.Log), v, vice, checked); !errors.Is(err, errOverloaded) {
				return err
			}
			if err := v.Abandon(); err != nil {
				return err
			}
		}
	})
	return errors.Join(group.Wait(), v.Abandon())
}

// errOverloaded has files picked anew, for a slower link. Their uploads resume.
var errOverloaded = errors.New("the link is slower than was thought")

// send drains the log until something fails. Batches wait until Vice is checked: if
// it has lost commits, its stamps would mean other things.
func send(ctx context.Context, v *volume.Volume, vice protocol.Service, checked <-chan struct{}) error {
	group, ctx := errgroup.WithContext(ctx)
	overloaded := v.Overloaded.Next()
	group.Go(func() error {
		select {
		case <-overloaded:
			return errOverloaded
		case <-ctx.Done():
			return nil
		}
	})
	group.Go(func() error {
		return drain(ctx, &Rounds{Volume: v, Vice: vice, Background: group.Go, Checked: checked})
	})
	return group.Wait()
}

func drain(ctx context.Context, r *Rounds) error {
	v := r.Volume
	for gather := firstGather; ; gather = min(2*gather, lastGather) {
		changed := v.Changed.Next()
		more, err := r.Next(ctx)
		if err != nil {
			return err
		}
		if more && (v.Pending() >= volume.BatchRecords || len(r.shipments) > 0) {
			continue
		}
		if !more || v.Pending() == 0 {
			v.Rest(changed)
			select {
			case <-changed:
			case <-v.Urged():
				v.Urge() // for the wait below
			case <-ctx.Done():
			}
			gather = firstGather
		}
		if err := gatherUpdates(ctx, v, gather); err != nil {
			return err
		}
	}
}
