package reintegrator

import (
	"context"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// suppliedAtOnce is how many chunks go in one call. So many of the largest fit.
const suppliedAtOnce = content.MaxCallBytes / content.MaxChunk

// supplyLosses sends Vice the chunks that it has lost to damage and that the cache has,
// whenever Vice announces any.
func supplyLosses(ctx context.Context, v *volume.Volume, vice protocol.Service) error {
	for answered := uint64(0); ; {
		heard := v.Follower.RemoteChanged.Next()
		if announced := v.Follower.Losses(); announced != 0 && announced != answered {
			answered = announced
			lost, err := vice.Mend(ctx, v.ID(), nil)
			if err == nil {
				err = supply(ctx, v, vice, lost)
			}
			// Any other failure must not keep the log from draining.
			if errors.Is(err, protocol.ErrUnavailable) {
				return err
			} else if err != nil && ctx.Err() == nil {
				v.Logger().Warn("cannot send Vice the chunks that it has lost", "error", err)
			}
		}
		select {
		case <-heard:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// supply sends those of lost that the cache has, and what Vice then lacks below them.
func supply(ctx context.Context, v *volume.Volume, vice protocol.Service, lost []content.Ref) error {
	for refs := range slices.Chunk(lost, suppliedAtOnce) {
		chunks, err := v.ChunkIndex().Find(refs)
		if err != nil {
			return err
		}
		chunks = slices.DeleteFunc(chunks, func(chunk content.Chunk) bool { return chunk.Packed == nil })
		if len(chunks) == 0 {
			continue
		}
		below, err := vice.Mend(ctx, v.ID(), chunks)
		if err != nil {
			return err
		}
		// Vice takes an index only after all that it lists. Each round is a level lower, so this ends.
		indexes := slices.DeleteFunc(chunks, func(chunk content.Chunk) bool { return chunk.Ref.Level == 0 })
		below = slices.DeleteFunc(below, func(ref content.Ref) bool {
			return !slices.ContainsFunc(indexes, func(index content.Chunk) bool { return ref.Level < index.Ref.Level })
		})
		if len(below) == 0 {
			continue
		}
		if err := supply(ctx, v, vice, below); err != nil {
			return err
		}
		if _, err := vice.Mend(ctx, v.ID(), indexes); err != nil {
			return err
		}
	}
	return nil
}
