package volume

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// list fetches an object and, if it is a directory, its entries.
func (v *Volume) list(ctx context.Context, vice protocol.Service, id tree.ID) error {
	listing, err := vice.List(ctx, v.config.ID, id, v.newestSeen())
	if err != nil {
		return err
	}
	return v.believe(func(c *cache.Cache, belief *coherence.Belief) {
		c.Install(listing)
		belief.Fill(listing.Stamp)
	})
}

func (v *Volume) survey(ctx context.Context, vice protocol.Service, dirs []tree.ID, _ int) error {
	before := v.Stamp()
	err := v.list(ctx, vice, dirs[0])
	// Changes that overtook the listings are learnt again before those are used.
	if err == nil && v.newestSeen() > before {
		return v.Refresh(ctx, vice, v.newestSeen())
	}
	return err
}
