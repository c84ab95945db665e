package service

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// foldRows is how many rows one commit of FoldLayers moves.
const foldRows = 2048

// catalog stands for the list of volumes and the layers that they share, where
// a volume's ID stands for the volume.
var catalog = tree.ID{}.Derive("catalog")

// find returns the ID of a volume, after every earlier commit.
func (s *Service) find(ctx context.Context, name string) (id tree.ID, err error) {
	if err := protocol.CheckName("volume", name); err != nil {
		return id, err
	}
	if who, _ := protocol.Caller(ctx); !who.Covers(name) { // whether or not it exists
		return id, protocol.Denied(who)
	}
	if err := s.config.Log.Barrier(ctx); err != nil {
		return id, err
	}
	err = s.View(func(tx *kv.Tx) (err error) {
		id, err = volume.Find(tx, name)
		return err
	})
	return id, err
}

// CreateVolume implements protocol.Admin.
func (s *Service) CreateVolume(ctx context.Context, name string, settings protocol.Settings) (state protocol.Volume, err error) {
	if err := protocol.CheckName("volume", name); err != nil {
		return state, err
	}
	if err := settings.Validate(); err != nil {
		return state, err
	}
	id := s.config.Mint.Next()
	s.lender.Creating(id)
	err = s.commit(ctx, []tree.ID{catalog}, func(tx *kv.Tx) (err error) {
		state, err = volume.Create(tx, protocol.Volume{ID: id, Name: name, Settings: settings}, s.now())
		return err
	})
	return state, err
}

// CloneVolume implements protocol.Operations.
func (s *Service) CloneVolume(ctx context.Context, source, name string, readOnly bool) (protocol.Volume, error) {
	return s.clone(ctx, source, name, readOnly, func(*kv.Tx, tree.ID) {})
}

// clone calls also with the new volume, within the same commit.
func (s *Service) clone(ctx context.Context, source, name string, readOnly bool, also func(*kv.Tx, tree.ID)) (state protocol.Volume, err error) {
	if err := protocol.CheckName("volume", name); err != nil {
		return state, err
	}
	origin, err := s.find(ctx, source)
	if err != nil {
		return state, err
	}
	id := s.config.Mint.Next()
	s.lender.Creating(id)
	err = s.commit(ctx, []tree.ID{catalog, origin}, func(tx *kv.Tx) error {
		also(tx, id)
		return volume.With(tx, origin, func(v *volume.Volume) (err error) {
			state, err = v.Clone(id, name, readOnly)
			return err
		})
	})
	return state, err
}

// UpdateVolume implements protocol.Admin.
func (s *Service) UpdateVolume(ctx context.Context, name string, settings protocol.Settings) (state protocol.Volume, err error) {
	if err := settings.Validate(); err != nil {
		return state, err
	}
	id, err := s.find(ctx, name)
	if err != nil {
		return state, err
	}
	err = s.write(ctx, id, func(v *volume.Volume) error {
		v.Configure(settings)
		state = v.Flush()
		return nil
	})
	return state, err
}

// DeleteVolume implements protocol.Admin.
func (s *Service) DeleteVolume(ctx context.Context, name string) error {
	id, err := s.find(ctx, name)
	if err != nil {
		return err
	}
	return s.deleteIf(ctx, id, func(*kv.Tx) bool { return true })
}

func (s *Service) deleteIf(ctx context.Context, id tree.ID, condition func(*kv.Tx) bool) error {
	var isDeleted bool
	err := s.commit(ctx, []tree.ID{catalog, id}, func(tx *kv.Tx) error {
		if isDeleted = condition(tx); !isDeleted {
			return nil
		}
		return volume.With(tx, id, func(v *volume.Volume) error {
			v.Delete()
			return nil
		})
	})
	if err == nil && isDeleted {
		s.writers.Delete(id)
	}
	return err
}

// Volume implements protocol.Admin.
func (s *Service) Volume(ctx context.Context, name string) (protocol.Volume, error) {
	id, err := s.find(ctx, name)
	if err != nil {
		return protocol.Volume{}, err
	}
	if err := s.await(ctx, id, 0); err != nil {
		return protocol.Volume{}, err
	}
	return s.state(ctx, id)
}

// Volumes implements protocol.Admin.
func (s *Service) Volumes(ctx context.Context) (all []protocol.Volume, err error) {
	if err := s.config.Log.Barrier(ctx); err != nil {
		return nil, err
	}
	err = s.View(func(tx *kv.Tx) error {
		for v := range volume.All(tx) {
			if mayRead(ctx, v.State()) == nil {
				all = append(all, shown(ctx, v.State()))
			}
		}
		return nil
	})
	return all, err
}

// FoldLayers merges the layers that deleted snapshots have left, so that reads
// stay quick. Call it now and then.
func (s *Service) FoldLayers(ctx context.Context) (err error) {
	for more := true; more && err == nil; {
		err = s.commit(ctx, []tree.ID{catalog}, func(tx *kv.Tx) error {
			more = volume.Fold(tx, foldRows)
			return nil
		})
	}
	return err
}
