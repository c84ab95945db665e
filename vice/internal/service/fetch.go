package service

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// await returns once the store has the volume at the stamp atLeast or later.
// It says that a volume is missing, or older, only when that is not just the
// lag of this server.
func (s *Service) await(ctx context.Context, id tree.ID, atLeast uint64) error {
	state, err := s.state(id)
	if err == nil && state.Stamp >= atLeast || err != nil && !errors.Is(err, protocol.ErrNoVolume) {
		return err
	}
	if err := s.config.Log.Barrier(ctx); err != nil {
		return err
	}
	if state, err = s.state(id); err == nil && state.Stamp < atLeast {
		return protocol.Errorf(protocol.ErrInvalid, "Vice has volume %q at version %d, and this node has seen %d: its data was rolled back", state.Name, state.Stamp, atLeast)
	}
	return err
}

// Changes implements protocol.Service.
func (s *Service) Changes(ctx context.Context, id tree.ID, since, atLeast uint64) (page protocol.Changes, err error) {
	if err := s.await(ctx, id, max(since, atLeast)); err != nil {
		return page, err
	}
	err = s.read(id, func(v *volume.Volume) { page = v.Changes(since) })
	return page, err
}

// List implements protocol.Service.
func (s *Service) List(ctx context.Context, id, object tree.ID, atLeast uint64) (listing protocol.Listing, err error) {
	if err := s.await(ctx, id, atLeast); err != nil {
		return listing, err
	}
	err = s.read(id, func(v *volume.Volume) { listing = v.List(object) })
	return listing, err
}
