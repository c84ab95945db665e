package follow

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// TakeOver is CatchUp for programs that go on where another node's have stopped. From then
// on they get a miss rather than an earlier state, be it from a stale copy or from a neighbour.
func (f *Follower) TakeOver(ctx context.Context, vice protocol.Service) error {
	if err := f.Confirm(ctx, vice); err != nil {
		return err
	}
	if err := f.CatchUp(ctx, vice); err != nil {
		return err
	}
	return f.meta.Write(func(c *cache.Cache) error {
		c.NoteHandover()
		return nil
	})
}

func (f *Follower) handedOverAt() uint64 {
	f.meta.RLock()
	defer f.meta.RUnlock()
	return f.meta.Totals().HandedOverAt
}
