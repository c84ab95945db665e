package control

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/content"
)

// Chunks returns the volume's chunks at Vice, reached through Venus.
func (c *Client) Chunks() content.Store { return chunks{c} }

type chunks struct{ client *Client }

func (c chunks) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	return HasChunks.Do(ctx, c.client, refs)
}

func (c chunks) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	return GetChunks.Do(ctx, c.client, refs)
}

func (c chunks) Put(ctx context.Context, chunks []content.Chunk) error {
	_, err := PutChunks.Do(ctx, c.client, chunks)
	return err
}
