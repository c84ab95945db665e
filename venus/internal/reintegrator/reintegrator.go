// Package reintegrator keeps a volume in step with Vice while there is a
// connection: it drains the change log, and follows the volume's callback.
package reintegrator

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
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
	group.Go(func() error { return supplyLosses(traffic.With(ctx, traffic.Log), v, vice) })
	group.Go(func() error { return v.Outbox.Run(ctx, vice, checked) })
	return group.Wait()
}
