package service

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// catalog finds volumes by name, in catalogScope.
const catalog kv.Table[tree.ID] = 'n'

var catalogScope = []byte{'c'}

// find returns the ID of a volume, after every earlier commit.
func (s *Service) find(ctx context.Context, name string) (id tree.ID, err error) {
	if err := protocol.CheckName("volume", name); err != nil {
		return id, err
	}
	if err := s.config.Log.Barrier(ctx); err != nil {
		return id, err
	}
	err = s.config.DB.View(catalogScope, func(tx *kv.Tx) error {
		var found bool
		if id, found = catalog.Get(tx, []byte(name)); !found {
			return protocol.Errorf(protocol.ErrNoVolume, "there is no volume %q", name)
		}
		return nil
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
	s.catalog.Lock()
	defer s.catalog.Unlock()
	id := s.config.Mint.Next()
	err = s.commit(ctx, id, func(tx *kv.Tx) (err error) {
		var exists bool
		tx.In(catalogScope, func(tx *kv.Tx) {
			_, exists = catalog.Get(tx, []byte(name))
			catalog.Put(tx, []byte(name), id)
		})
		if exists {
			return protocol.Errorf(protocol.ErrVolumeExists, "volume %q exists already", name)
		}
		state, err = volume.Init(tx, protocol.Volume{ID: id, Name: name, Settings: settings}, s.now())
		return err
	})
	if err != nil {
		s.writers.Delete(id)
	}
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
	s.catalog.Lock()
	defer s.catalog.Unlock()
	id, err := s.find(ctx, name)
	if err != nil {
		return err
	}
	err = s.commit(ctx, id, func(tx *kv.Tx) error {
		if _, err := volume.Open(tx); err != nil {
			return err
		}
		tx.Clear()
		tx.In(catalogScope, func(tx *kv.Tx) { catalog.Delete(tx, []byte(name)) })
		return nil
	})
	if err == nil {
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
	return s.state(id)
}

// Volumes implements protocol.Admin.
func (s *Service) Volumes(ctx context.Context) (all []protocol.Volume, err error) {
	if err := s.config.Log.Barrier(ctx); err != nil {
		return nil, err
	}
	err = s.config.DB.Snapshot(catalogScope, func(tx *kv.Tx) error {
		for _, id := range catalog.Scan(tx, nil, nil) {
			tx.In(volume.Scope(id), func(tx *kv.Tx) {
				v, err := volume.Open(tx)
				if tx.Fail(err); err == nil {
					all = append(all, v.State())
				}
			})
		}
		return nil
	})
	return all, err
}
