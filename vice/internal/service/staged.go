package service

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// largeBytes is the size from which staged batches take turns on a server. Each
// takes some twenty times its size in memory.
const largeBytes = 1 << 20

// Stage implements protocol.Service.
func (s *Service) Stage(ctx context.Context, id tree.ID, staged protocol.Staged, index int, part []byte) error {
	from := senderOf(ctx, staged.Node)
	staged.Node = from.Name
	if err := staged.Validate(); err != nil {
		return err
	}
	if index < 0 || index >= staged.Parts() || len(part) != staged.PartSize(index) {
		return protocol.Errorf(protocol.ErrInvalid, "a batch of %d bytes has no part %d of %d bytes", staged.Size, index, len(part))
	}
	return s.upload(ctx, id, func(v *volume.Volume) { v.Stage(from, staged, index, part, s.now()) })
}

// KeepUploads implements protocol.UploadKeeper.
func (s *Service) KeepUploads(ctx context.Context, id tree.ID) error {
	return s.upload(ctx, id, func(v *volume.Volume) { v.KeepUploads(nodeOf(ctx), s.now()) })
}

// upload commits rows that no reader sees, for a caller that may write.
func (s *Service) upload(ctx context.Context, id tree.ID, change func(*volume.Volume)) error {
	return s.write(ctx, id, func(v *volume.Volume) error {
		if err := mayWrite(ctx, v.State()); err != nil {
			return err
		}
		change(v)
		return nil
	})
}

// CommitStaged implements protocol.Service.
func (s *Service) CommitStaged(ctx context.Context, id tree.ID, staged protocol.Staged) (outcome protocol.Outcome, missing []int, err error) {
	from := senderOf(ctx, staged.Node)
	staged.Node = from.Name
	if err := staged.Validate(); err != nil {
		return outcome, nil, err
	}
	// answer reports whether the call has its answer without the batch being read.
	answer := func(v *volume.Volume) (answered bool) {
		missing = nil
		outcome, answered = v.Prejudge(withRefusal(ctx, v, from), staged.Batch, refuseUnread)
		if !answered {
			missing = v.MissingParts(from, staged)
		}
		return answered || len(missing) > 0
	}
	if staged.Size >= largeBytes {
		var answered bool
		err := s.write(ctx, id, func(v *volume.Volume) error {
			answered = answer(v)
			return nil
		})
		if err != nil || answered {
			return outcome, missing, err
		}
		select {
		case s.large <- struct{}{}:
			defer func() { <-s.large }()
		case <-ctx.Done():
			return outcome, nil, ctx.Err()
		}
		// The commit may take longer than the node's connections last. Its next call gets the receipt.
		ctx = context.WithoutCancel(ctx)
	}
	err = s.writeMerging(ctx, id, func(v *volume.Volume, m *merges) error {
		if answer(v) {
			return nil
		}
		data, sound := v.Parts(from, staged)
		if !sound {
			missing = v.MissingParts(from, staged)
			return nil
		}
		batch, err := staged.Decode(data)
		if err != nil {
			return err
		}
		// The parts of a refused batch stay, since its node may send the same records again.
		if outcome, err = s.certify(ctx, v, m, from, batch); len(outcome.Refusals) == 0 {
			v.Unstage(from, staged)
		}
		return err
	})
	return outcome, missing, err
}

func refuseUnread(reason string) []protocol.Refusal { return []protocol.Refusal{{Reason: reason}} }
