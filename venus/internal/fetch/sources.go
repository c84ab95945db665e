package fetch

import (
	"context"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
)

// ChunkIndex returns the chunks that the cache has of the volume.
func (f *Fetcher) ChunkIndex() chunkindex.ChunkIndex { return f.config.ChunkIndex }

// Chunks returns the cheapest way to each chunk: the cache, a neighbour, or Vice.
func (f *Fetcher) Chunks(vice protocol.Service) content.Source {
	var far content.Source = vice.Chunks(f.config.ID)
	if f.config.Remote.Neighbours != nil {
		far = f.config.Remote.Neighbours.Before(far)
	}
	return cacheFirst{f.ChunkIndex(), far}
}

// ChunksOfBlob is Chunks for a version that is to be in a blob. The chunk index learns its indexes.
func (f *Fetcher) ChunksOfBlob(vice protocol.Service, blob uint64) content.Source {
	return charting{f.Chunks(vice), f, blob}
}

type cacheFirst struct {
	cache chunkindex.ChunkIndex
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
	fetcher *Fetcher
	blob    uint64
}

func (s charting) Pace(sending bool) content.Pace { return content.PaceOf(s.Source, sending) }

func (s charting) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	chunks, err := s.Source.Get(ctx, refs)
	isLeaf := func(chunk content.Chunk) bool { return chunk.Ref.Level == 0 }
	indexes := slices.DeleteFunc(slices.Clone(chunks), isLeaf)
	if err != nil || len(indexes) == 0 {
		return chunks, err
	}
	noted := s.fetcher.ChunkIndex().Update(func(tx *kv.Tx) {
		for _, chunk := range indexes {
			var plain []byte
			if plain, err = chunk.Unpack(); err != nil {
				return
			}
			chunkindex.NoteIndex(tx, s.blob, chunk.Ref, plain)
		}
	})
	return chunks, errors.Join(err, noted)
}

// WithChunks runs use on the cheapest way to the volume's chunks. If Vice cannot be
// reached, those nearby may do.
func (f *Fetcher) WithChunks(ctx context.Context, use func(context.Context, content.Source) error) error {
	err := f.config.Remote.Call(ctx, func(ctx context.Context, vice protocol.Service) error { return use(ctx, f.Chunks(vice)) })
	if errors.Is(err, protocol.ErrUnavailable) && f.config.Remote.WhileOpen(func() error { return use(ctx, f.Chunks(nowhere{})) }) == nil {
		return nil
	}
	return err
}

// nowhere stands for a Vice that is not to be asked.
type nowhere struct{ protocol.Service }

func (nowhere) Chunks(tree.ID) content.Store { return new(content.Memory) }
