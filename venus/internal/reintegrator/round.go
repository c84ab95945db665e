package reintegrator

import (
	"context"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	// shipmentsAhead is how many shipments are picked before their rounds. They keep
	// the link busy while a batch commits.
	shipmentsAhead = 3
	// shipmentsAtOnce run together, so that one is sent while the next is read.
	shipmentsAtOnce = 2
)

// Rounds drains a volume's log, a batch at a time.
type Rounds struct {
	Volume *volume.Volume
	Vice   protocol.Service
	// Background runs work that this round need not wait for. If that fails, the
	// context of the rounds must end.
	Background func(work func() error)

	// shipments are closed as the latest shipments of small files end, in order of the log.
	shipments []chan struct{}
}

// Next sends one batch if any record is ready, and reports whether another
// round may do more at once. After an error, call Volume.Abandon.
func (r *Rounds) Next(ctx context.Context) (more bool, err error) {
	v := r.Volume
	batch, frozen, err := v.Frozen()
	if err == nil && !frozen {
		batch, more, err = r.prepare(ctx)
	}
	if err != nil || len(batch.Records) == 0 {
		return more || len(r.shipments) > 0, err
	}
	// A node that a loss of power had taken back behind Vice would conflict with
	// itself. If the disk fails, sending matters all the more; the upkeep reports that.
	_ = v.FsyncNames()
	outcome, err := r.Vice.Reintegrate(ctx, v.ID(), batch)
	if err != nil {
		return false, err
	}
	uncached, err := v.Settle(ctx, r.Vice, outcome)
	if len(uncached) > 0 {
		// These files could be read before, so they should be if the link fails again.
		r.Background(func() error {
			for _, id := range uncached {
				v.Prefetch(traffic.With(ctx, traffic.Hoard), id)
			}
			return nil
		})
	}
	return true, err
}

func (r *Rounds) prepare(ctx context.Context) (batch protocol.Batch, more bool, err error) {
	v := r.Volume
	small, bulk, err := v.Pick()
	if err != nil {
		return batch, false, err
	}
	if bulk != nil {
		r.Background(func() error { return v.Ship(traffic.With(ctx, traffic.Bulk), r.Vice, []*volume.Parcel{bulk}) })
	}
	// The round needs what it has picked, or else the first shipment that is ahead.
	own, hasEnded := make(chan struct{}), r.dropEnded()
	mustWait := len(small) == 0 && !hasEnded && len(r.shipments) > 0
	if len(small) > 0 {
		r.shipments = slices.Insert(r.shipments, 0, own)
	}
	if err := r.shipAhead(ctx); err != nil {
		return batch, false, err
	}
	if err = v.Ship(ctx, r.Vice, small); err == nil && mustWait {
		err = await(ctx, r.shipments[0])
	}
	if err != nil {
		return batch, false, err
	}
	close(own)
	r.dropEnded()
	return v.Freeze()
}

// dropEnded forgets the first shipments that have ended, and reports whether there were any.
func (r *Rounds) dropEnded() (dropped bool) {
	for ; len(r.shipments) > 0; r.shipments, dropped = r.shipments[1:], true {
		select {
		case <-r.shipments[0]:
		default:
			return dropped
		}
	}
	return dropped
}

func (r *Rounds) shipAhead(ctx context.Context) error {
	for len(r.shipments) <= shipmentsAhead {
		parcels, err := r.Volume.PickAhead()
		if err != nil || len(parcels) == 0 {
			return err
		}
		ended, earlier := make(chan struct{}), slices.Clone(r.shipments[:max(len(r.shipments)+1-shipmentsAtOnce, 0)])
		r.shipments = append(r.shipments, ended)
		r.Background(func() error {
			err := await(ctx, earlier...)
			if err == nil {
				err = r.Volume.Ship(ctx, r.Vice, parcels)
			}
			if err == nil {
				close(ended)
			}
			return err
		})
	}
	return nil
}

func await(ctx context.Context, shipments ...chan struct{}) error {
	for _, ended := range shipments {
		select {
		case <-ended:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
