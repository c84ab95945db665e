package service

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// Chunks implements protocol.Service.
func (s *Service) Chunks(id tree.ID) content.Store { return volumeChunks{s, id} }

// volumeChunks is the pool of a volume, for as long as the volume exists.
type volumeChunks struct {
	service *Service
	volume  tree.ID
}

func (c volumeChunks) pool(ctx context.Context) (pool content.Store, err error) {
	if err = c.service.await(ctx, c.volume, 0); err == nil {
		err = c.service.read(c.volume, func(v *volume.Volume) { pool = c.service.config.Chunks(v.Pool()) })
	}
	return pool, err
}

func (c volumeChunks) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	pool, err := c.pool(ctx)
	if err != nil {
		return nil, err
	}
	return pool.Has(ctx, refs)
}

func (c volumeChunks) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	pool, err := c.pool(ctx)
	if err != nil {
		return nil, err
	}
	return pool.Get(ctx, refs)
}

func (c volumeChunks) Put(ctx context.Context, chunks []content.Chunk) error {
	pool, err := c.pool(ctx)
	if err != nil {
		return err
	}
	return pool.Put(ctx, chunks)
}
