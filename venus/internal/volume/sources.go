package volume

import (
	"context"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/atlas"
)

// Atlas returns the chunks that the cache has of the volume.
func (v *Volume) Atlas() atlas.Atlas {
	return atlas.Atlas{DB: v.config.DB, Scope: v.scope, Blobs: v.config.Blobs}
}

// chart changes the atlas, which needs no lock.
func (v *Volume) chart(change func(*kv.Tx)) error {
	return v.config.DB.UpdateInParts(v.scope, func(tx *kv.Tx) error {
		change(tx)
		return nil
	})
}

// chunks returns the cheapest way to each chunk: the cache, a neighbour, or Vice.
func (v *Volume) chunks(vice protocol.Service) content.Source {
	var far content.Source = vice.Chunks(v.config.ID)
	if v.config.Neighbours != nil {
		far = v.config.Neighbours.Before(far)
	}
	return cacheFirst{v.Atlas(), far}
}

type cacheFirst struct {
	cache atlas.Atlas
	far   content.Source
}

func (s cacheFirst) Pace(sending bool) content.Pace { return content.PaceOf(s.far, sending) }

func (s cacheFirst) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	chunks, err := s.cache.Find(refs)
	if err != nil {
		return nil, err
	}
	return chunks, content.Complete(ctx, s.far, chunks)
}

// charting is a Source that notes the indexes which pass, for a blob.
type charting struct {
	content.Source
	volume *Volume
	blob   uint64
}

func (s charting) Pace(sending bool) content.Pace { return content.PaceOf(s.Source, sending) }

func (s charting) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	chunks, err := s.Source.Get(ctx, refs)
	isLeaf := func(chunk content.Chunk) bool { return chunk.Ref.Level == 0 }
	indexes := slices.DeleteFunc(slices.Clone(chunks), isLeaf)
	if err != nil || len(indexes) == 0 {
		return chunks, err
	}
	noted := s.volume.chart(func(tx *kv.Tx) {
		for _, chunk := range indexes {
			var plain []byte
			if plain, err = chunk.Unpack(); err != nil {
				return
			}
			atlas.NoteIndex(tx, s.blob, chunk.Ref, plain)
		}
	})
	return chunks, errors.Join(err, noted)
}
