package volume

import (
	"context"
	"os"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/resend"
)

// Salvage is resend.Salvage for a volume that is open, to the volume that now has its name.
func (v *Volume) Salvage(ctx context.Context, vice protocol.Service) (sent int, err error) {
	if _, err := v.Publish(ctx); err != nil {
		return 0, err
	}
	return resend.Salvage(ctx, vice, v.Follower.State().Name, v.config.Node, v.meta, v.config.Blobs)
}

// IsSalvaged reports whether Salvage has sent all that the node has of the volume.
func (v *Volume) IsSalvaged() (isSalvaged bool) {
	err := v.meta.Read(func(c *cache.Cache) error {
		isSalvaged = resend.IsSalvaged(c)
		return nil
	})
	return isSalvaged && err == nil
}

// Closed is the cache of a volume that is not open.
type Closed struct {
	ID    tree.ID
	DB    *kv.DB
	Blobs blob.Dir
}

// Salvage is resend.Salvage.
func (c Closed) Salvage(ctx context.Context, vice protocol.Service, name, node string) (sent int, err error) {
	meta, err := metadata.Open(c.DB, c.ID)
	if err != nil {
		return 0, err
	}
	meta.Usage = func(Node) cache.Usage { return cache.Unused }
	return resend.Salvage(ctx, vice, name, node, meta, c.Blobs)
}

// Destroy deletes all that the node has of the volume.
func (c Closed) Destroy() error {
	err := c.DB.Update(metadata.Scope(c.ID), func(tx *kv.Tx) error {
		tx.Clear()
		return nil
	})
	if err != nil {
		return err
	}
	return os.RemoveAll(string(c.Blobs))
}
