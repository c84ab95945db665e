package reintegrator

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Rounds drains a volume's log, a batch at a time.
type Rounds struct {
	Volume *volume.Volume
	Vice   protocol.Service
	// Background runs work that the next round need not wait for. Only one
	// piece is bulk at a time: IsBulkBusy says whether it is still running.
	Background func(isBulk bool, work func() error)
	IsBulkBusy func() bool
}

// Next sends one batch if any record is ready, and reports whether another
// round may do more at once. After an error, call Volume.Abandon.
func (r Rounds) Next(ctx context.Context) (more bool, err error) {
	v := r.Volume
	batch, frozen, err := v.Frozen()
	if err == nil && !frozen {
		batch, more, err = r.prepare(ctx)
	}
	if err != nil || len(batch.Records) == 0 {
		return more, err
	}
	outcome, err := r.Vice.Reintegrate(ctx, v.ID(), batch)
	if err != nil {
		return false, err
	}
	uncached, err := v.Settle(ctx, r.Vice, outcome)
	if len(uncached) > 0 {
		// These files could be read before, so they should be if the link fails again.
		r.Background(false, func() error {
			for _, id := range uncached {
				v.Prefetch(ctx, id)
			}
			return nil
		})
	}
	return true, err
}

func (r Rounds) prepare(ctx context.Context) (batch protocol.Batch, more bool, err error) {
	v := r.Volume
	small, bulk, err := v.Pick(!r.IsBulkBusy())
	if err != nil {
		return batch, false, err
	}
	if bulk != nil {
		r.Background(true, func() error { return v.Ship(ctx, r.Vice, []*volume.Parcel{bulk}) })
	}
	if err := v.Ship(ctx, r.Vice, small); err != nil {
		return batch, false, err
	}
	return v.Freeze()
}
