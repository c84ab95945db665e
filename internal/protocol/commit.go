package protocol

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// callBytes is the encoded size up to which a batch goes in one call: some 2,500 records.
	// Compressed, that is about one chunk, so it passes any link that files pass.
	callBytes = 4 * PartBytes
	// partsAtOnce bounds the parts under way. A paced link admits fewer.
	partsAtOnce = 8
)

// Commit sends a batch of any size and returns its outcome. After a failure, call
// it again with the same batch: it goes on from what has reached Vice. It fails with
// ErrTooOld while the server, or its leader, could not commit the batch whole.
//
// A batch beyond MaxStagedRecords or MaxStagedBytes takes several commits, in order.
// If one of those is refused, the records of the earlier ones are done.
func Commit(ctx context.Context, vice Service, volume tree.ID, batch Batch) (Outcome, error) {
	return committer{vice: vice, volume: volume, maxRecords: MaxStagedRecords, maxBytes: MaxStagedBytes}.commit(ctx, batch)
}

type committer struct {
	vice                 Service
	volume               tree.ID
	maxRecords, maxBytes int
}

func (c committer) commit(ctx context.Context, batch Batch) (Outcome, error) {
	if headerOf(batch).longest() > c.maxRecords {
		return c.inTwo(ctx, batch)
	}
	switch data := batch.Encode(); {
	case len(data) > c.maxBytes:
		return c.inTwo(ctx, batch)
	case len(data) > callBytes || batch.Lost != nil:
		return c.staged(ctx, batch, data)
	default:
		batch.Revision = Revision
		return c.vice.Reintegrate(ctx, c.volume, batch)
	}
}

func (c committer) staged(ctx context.Context, batch Batch, data []byte) (Outcome, error) {
	staged := batch.StagedAs(data)
	outcome, missing, err := c.vice.CommitStaged(ctx, c.volume, staged)
	if err == nil && len(missing) > 0 {
		if err = c.stage(ctx, staged, data, missing); err == nil {
			outcome, missing, err = c.vice.CommitStaged(ctx, c.volume, staged)
		}
	}
	switch {
	case err != nil:
		return Outcome{}, err
	case len(missing) > 0:
		return Outcome{}, Errorf(ErrUnavailable, "Vice has dropped %d of the %d parts of a batch", len(missing), staged.Parts())
	case len(outcome.Refusals) == 1 && outcome.Refusals[0].Record.IsZero() && batch.Lost == nil:
		outcome.Refusals = refusalsOf(batch.Records, outcome.Refusals[0].Reason)
	}
	return outcome, nil
}

func (c committer) stage(ctx context.Context, staged Staged, data []byte, missing []int) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(partsAtOnce)
	for _, index := range missing {
		group.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return c.vice.Stage(ctx, c.volume, staged, index, data[index*PartBytes:][:staged.PartSize(index)])
		})
	}
	return group.Wait()
}

func refusalsOf(records []tree.Record, reason string) []Refusal {
	refusals := make([]Refusal, len(records))
	for i, r := range records {
		refusals[i] = Refusal{Record: r.ID, Reason: reason}
	}
	return refusals
}

// inTwo commits a batch that is too large for one commit. Refusing it would leave
// its node with a log that never drains.
func (c committer) inTwo(ctx context.Context, batch Batch) (Outcome, error) {
	if len(batch.Records) < 3 {
		return Outcome{}, Errorf(ErrInvalid, "invalid batch: its context is far larger than its records need")
	}
	first, second := batch.split()
	earlier, err := c.commit(ctx, first)
	if err != nil {
		return Outcome{}, err
	}
	if len(earlier.Refusals) > 0 {
		earlier.Refusals = slices.Concat(earlier.Refusals, refusalsOf(second.Records, ""))
		return earlier, nil
	}
	second.redirect(earlier.Redirects)
	later, err := c.commit(ctx, second)
	if err != nil {
		return Outcome{}, err
	}
	later.Redirects = slices.Concat(earlier.Redirects, later.Redirects)
	return later, nil
}
