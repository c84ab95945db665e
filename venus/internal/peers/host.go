package peers

import (
	"context"
	"fmt"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// comingWait is how long Give waits for chunks that are coming. The caller then asks again.
const comingWait = time.Second

// host implements protocol.Neighbour. It fetches nothing for others.
type host struct{ *Group }

func (h host) Offer(_ context.Context, rank uint64, refs []content.Ref) ([]protocol.Holding, error) {
	if rank == h.site.rank {
		return nil, protocol.Errorf(protocol.ErrInvalid, "a node is not its own peer")
	}
	cache, err := h.shared()
	if err != nil {
		return nil, err
	}
	// A chunk goes from the board to the cache, so it is looked for in that order.
	holdings := h.board.offer(rank, refs)
	listed, err := cache.Lists(refs)
	for i, isListed := range listed {
		if isListed {
			holdings[i] = protocol.Held
		}
	}
	return holdings, err
}

func (h host) Give(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	cache, err := h.shared()
	if err != nil {
		return nil, err
	}
	chunks, err := cache.Find(refs)
	ctx, cancel := context.WithTimeout(ctx, comingWait)
	defer cancel()
	for i, chunk := range chunks {
		if chunk.Packed == nil {
			chunks[i].Packed = h.board.await(chunk.Ref, ctx.Done())
		}
	}
	return chunks, err
}

func (h host) Lend(_ context.Context, dir tree.ID) (protocol.Listing, error) {
	cache, err := h.shared()
	if err != nil {
		return protocol.Listing{}, err
	}
	listing, isKnown, err := cache.Lend(dir)
	if err == nil && !isKnown {
		err = fmt.Errorf("%w: the directory is not cached", content.ErrMissing)
	}
	return listing, err
}
