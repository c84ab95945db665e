package rpc

import (
	"fmt"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// encodeChunks is for chunks that are put; they carry their Refs.
func encodeChunks(volume []byte, chunks []content.Chunk) *vicepb.Chunks {
	return &vicepb.Chunks{Volume: volume, Chunks: each(chunks, func(c content.Chunk) *vicepb.Chunks_Chunk {
		return &vicepb.Chunks_Chunk{Ref: encodeRef(c.Ref), Packed: c.Packed}
	})}
}

func (d *decoder) chunks(m *vicepb.Chunks) []content.Chunk {
	chunks := each(m.GetChunks(), func(c *vicepb.Chunks_Chunk) content.Chunk {
		return content.Chunk{Ref: d.ref(c.GetRef()), Packed: c.GetPacked()}
	})
	d.checkCost(each(chunks, func(c content.Chunk) content.Ref { return c.Ref }))
	return chunks
}

// encodeFound is for chunks that were asked for; the caller has their Refs.
func encodeFound(chunks []content.Chunk) *vicepb.Chunks {
	return &vicepb.Chunks{Chunks: each(chunks, func(c content.Chunk) *vicepb.Chunks_Chunk {
		return &vicepb.Chunks_Chunk{Packed: c.Packed}
	})}
}

func decodeFound(m *vicepb.Chunks, refs []content.Ref) ([]content.Chunk, error) {
	if len(m.GetChunks()) != len(refs) {
		return nil, fmt.Errorf("asked for %d chunks and got %d", len(refs), len(m.GetChunks()))
	}
	chunks := make([]content.Chunk, len(refs))
	for i, c := range m.GetChunks() {
		chunks[i] = content.Chunk{Ref: refs[i], Packed: c.GetPacked()}
	}
	return chunks, nil
}

func (d *decoder) checkCost(refs []content.Ref) {
	cost := 0
	for _, ref := range refs {
		cost += ref.Cost()
	}
	if len(refs) > content.MaxCallChunks || cost > content.MaxCallBytes {
		d.check(protocol.Errorf(protocol.ErrInvalid, "a call moves at most %d chunks and %d bytes", content.MaxCallChunks, content.MaxCallBytes))
	}
}
