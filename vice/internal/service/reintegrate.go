package service

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// Reintegrate implements protocol.Service.
func (s *Service) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (outcome protocol.Outcome, err error) {
	if err := batch.Validate(); err != nil {
		return outcome, err
	}
	err = s.write(ctx, id, func(v *volume.Volume) error {
		files := &contents{ctx: ctx, chunks: s.config.Chunks(id)}
		outcome = v.Reintegrate(batch, files, s.now())
		return files.err
	})
	return outcome, err
}

// Conflicts implements protocol.Service.
func (s *Service) Conflicts(ctx context.Context, id tree.ID) (all []protocol.Conflict, err error) {
	if err := s.config.Log.Barrier(ctx); err != nil {
		return nil, err
	}
	err = s.read(id, func(v *volume.Volume) { all = v.Conflicts() })
	return all, err
}

// Resolve implements protocol.Service.
func (s *Service) Resolve(ctx context.Context, id tree.ID, resolution protocol.Resolution) error {
	if err := protocol.CheckName("node", resolution.Node); err != nil {
		return err
	}
	return s.write(ctx, id, func(v *volume.Volume) error {
		files := &contents{ctx: ctx, chunks: s.config.Chunks(id)}
		if err := certify.Resolve(v, files, resolution, s.now()); files.err == nil {
			return err
		}
		return files.err
	})
}

// ExpireConflicts removes old conflict records from every volume. Call it now and then.
func (s *Service) ExpireConflicts(ctx context.Context) error {
	volumes, err := s.Volumes(ctx)
	for _, state := range volumes {
		err = errors.Join(err, s.write(ctx, state.ID, func(v *volume.Volume) error {
			v.ExpireConflicts(s.now())
			return nil
		}))
	}
	return err
}

// contents implements certify.Contents. After a failure its answers are
// worthless, and nothing may be committed.
type contents struct {
	ctx    context.Context
	chunks content.Store
	err    error
}

func (c *contents) Has(ref content.Ref) bool {
	if ref.IsZero() || c.err != nil {
		return ref.IsZero()
	}
	var has []bool
	has, c.err = c.chunks.Has(c.ctx, []content.Ref{ref})
	return c.err == nil && has[0]
}

func (c *contents) Merge(resolver protocol.Resolver, versions merge.Versions) (content.Ref, bool) {
	merged, err := merge.Run(c.ctx, c.chunks, resolver, versions)
	// A version that cannot be read is no reason to hold up the batch.
	if c.err == nil && !errors.Is(err, merge.ErrCannot) && !errors.Is(err, content.ErrMissing) && !errors.Is(err, content.ErrCorrupt) {
		c.err = err
	}
	return merged, err == nil
}
