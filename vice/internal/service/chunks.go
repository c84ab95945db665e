package service

import (
	"cmp"
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// Chunks implements protocol.Service.
func (s *Service) Chunks(id tree.ID) content.Store { return volumeChunks{s, id} }

// UploadRoom returns the pool of a volume that the caller may write to, and that pool's room.
func (s *Service) UploadRoom(ctx context.Context, id tree.ID) (pool tree.ID, room volume.Room, err error) {
	err = s.View(func(tx *kv.Tx) error {
		return volume.With(tx, id, func(v *volume.Volume) error {
			if pool, room = v.Pool(), v.Room(); room.Capacity > 0 && !v.FillsPoolAlone() {
				room = cmp.Or(volume.Rooms(tx)[pool], room)
			}
			return mayWrite(ctx, v.State())
		})
	})
	return pool, room, err
}

// chunksOf returns v's chunks as the caller may see them. An admin reads every
// volume anyway, so only from a node is anything hidden.
func (s *Service) chunksOf(ctx context.Context, v *volume.Volume) content.Store {
	pool, id := s.config.Chunks(v.Pool()), v.State().ID
	if nodeOf(ctx) == "" || v.FillsPoolAlone() {
		return pool
	}
	return share{service: s, volume: id, pool: pool, claims: s.config.Chunks(v.ClaimsPool())}
}

// volumeChunks is the chunks of a volume, for as long as the caller may use it.
type volumeChunks struct {
	service *Service
	volume  tree.ID
}

func (c volumeChunks) open(ctx context.Context, toWrite bool) (store content.Store, err error) {
	err = c.service.fetch(ctx, c.volume, 0, func(v *volume.Volume) error {
		if store = c.service.chunksOf(ctx, v); toWrite {
			return mayWrite(ctx, v.State())
		}
		return nil
	})
	return store, err
}

func (c volumeChunks) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	store, err := c.open(ctx, false)
	if err != nil {
		return nil, err
	}
	return store.Has(ctx, refs)
}

func (c volumeChunks) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	store, err := c.open(ctx, false)
	if err != nil {
		return nil, err
	}
	chunks, err := store.Get(ctx, refs)
	if errors.Is(err, content.ErrMissing) {
		return c.service.awaitMending(ctx, c.volume, store, refs, err)
	}
	return chunks, err
}

func (c volumeChunks) Put(ctx context.Context, chunks []content.Chunk) error {
	store, err := c.open(ctx, true)
	if errors.Is(err, protocol.ErrDenied) { // this server may lag behind a grant
		if err = c.service.config.Log.Barrier(ctx); err == nil {
			store, err = c.open(ctx, true)
		}
	}
	if err != nil {
		return err
	}
	return store.Put(ctx, chunks)
}
