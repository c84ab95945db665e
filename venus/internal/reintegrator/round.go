package reintegrator

import (
	"context"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// shipmentsAhead is how many shipments are picked before their rounds. They keep
// the link busy while batches commit.
const shipmentsAhead = 6

// Rounds drains a volume's log, a batch at a time.
type Rounds struct {
	Volume *volume.Volume
	Vice   protocol.Service
	// Background runs work that this round need not wait for. If that fails, the
	// context of the rounds must end.
	Background func(work func() error)
	// Checked, if not nil, is closed once Vice may get batches. Chunks need not wait for that.
	Checked <-chan struct{}

	// shipments are closed as the latest shipments of small files end, in order of the log.
	shipments []<-chan struct{}
	// last is the turn of the latest.
	last *content.Turn
}

// Next sends one batch if any record is ready, and reports whether another
// round may do more at once. After an error, call Volume.Abandon.
func (r *Rounds) Next(ctx context.Context) (more bool, err error) {
	v := r.Volume
	batch, frozen, err := v.Frozen()
	if err == nil && !frozen {
		err = r.prepare(ctx)
	}
	if err == nil && r.Checked != nil {
		err = await(ctx, r.Checked)
	}
	if err == nil && !frozen {
		batch, more, err = v.Freeze()
	}
	if err != nil || len(batch.Records) == 0 {
		return more || len(r.shipments) > 0, err
	}
	// A node that a loss of power had taken back behind Vice would conflict with
	// itself. If the disk fails, sending matters all the more; the upkeep reports that.
	_ = v.FsyncNames()
	defer v.Follower.Anticipate(ctx, r.Vice)()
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

// prepare returns once the files of the next batch have been shipped.
func (r *Rounds) prepare(ctx context.Context) error {
	v := r.Volume
	small, bulk, err := v.Pick()
	if err != nil {
		return err
	}
	if bulk != nil {
		r.Background(func() error { return v.Ship(traffic.With(ctx, traffic.Bulk), r.Vice, []*volume.Parcel{bulk}, nil) })
	}
	// The round needs what it has picked, or else the first shipment that is ahead.
	hasEnded := r.dropEnded()
	defer r.dropEnded()
	if len(small) == 0 {
		mustWait := !hasEnded && len(r.shipments) > 0
		if err := r.shipAhead(ctx); err != nil || !mustWait {
			return err
		}
		return await(ctx, r.shipments[0])
	}
	return r.shipOwn(ctx, small)
}

// shipOwn ships a round's files, and gets the next shipments going meanwhile. It
// waits for none that is ahead: those come later in the log.
func (r *Rounds) shipOwn(ctx context.Context, parcels []*volume.Parcel) error {
	own, shipped, turn := make(chan struct{}), make(chan error, 1), content.FirstTurn()
	defer close(own)
	if len(r.shipments) == 0 {
		r.last = turn
	}
	r.shipments = slices.Insert(r.shipments, 0, (<-chan struct{})(own))
	go func() { shipped <- r.Volume.Ship(ctx, r.Vice, parcels, turn) }()
	err := turn.AwaitTaken(ctx)
	if err == nil {
		err = r.shipAhead(ctx)
	}
	if err == nil && len(r.shipments) > 1 {
		_ = r.Volume.FsyncNames() // while the link is busy, rather than before the batch
	}
	return errors.Join(err, <-shipped)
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
		ended, before, turn := make(chan struct{}), r.last, r.last.Next()
		r.shipments, r.last = append(r.shipments, ended), turn
		r.Background(func() error {
			err := before.AwaitTaken(ctx) // one is read while the one before it is sent
			if err == nil {
				err = r.Volume.Ship(ctx, r.Vice, parcels, turn)
			}
			if err == nil {
				close(ended)
			}
			return err
		})
	}
	return nil
}

func await(ctx context.Context, ended <-chan struct{}) error {
	select {
	case <-ended:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
