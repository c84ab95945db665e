package follow

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// OrBorrow lists a directory from a neighbour, if failure says that Vice could not.
func (f *Follower) OrBorrow(ctx context.Context, dir tree.ID, failure error) error {
	if !f.config.Remote.IsUpToNeighbours(ctx, failure) {
		return failure
	}
	listing, err := f.config.Remote.Neighbours.List(ctx, dir)
	if err != nil || listing.Stamp < f.handedOverAt() {
		return failure
	}
	return f.believe(func(c *cache.Cache, _ *coherence.Belief) { c.Borrow(dir, listing.Objects) })
}

// Lend returns the entries of a directory as Vice had them at stamp, for a neighbour.
func (f *Follower) Lend(dir tree.ID) (listing protocol.Listing, isKnown bool, err error) {
	err = f.meta.Read(func(c *cache.Cache) error {
		listing.Stamp = c.Totals.Stamp
		listing.Objects, isKnown = c.Lend(dir)
		return nil
	})
	return listing, isKnown, err
}

// Confirm replaces all that was borrowed from neighbours with what Vice says.
func (f *Follower) Confirm(ctx context.Context, vice protocol.Service) error {
	for {
		var ids []tree.ID
		err := f.meta.Read(func(c *cache.Cache) error {
			ids = c.Borrowed(protocol.MaxValidations / 8)
			return nil
		})
		if err != nil || len(ids) == 0 {
			return err
		}
		if err := f.confirm(ctx, vice, ids); err != nil {
			return err
		}
	}
}

func (f *Follower) confirm(ctx context.Context, vice protocol.Service, ids []tree.ID) error {
	versions := make([]protocol.Version, len(ids))
	for i, id := range ids {
		versions[i].Object = id
	}
	truth, err := vice.Validate(ctx, f.config.ID, versions, f.newestSeen())
	if err != nil {
		return err
	}
	var relist []tree.ID
	err = f.believe(func(c *cache.Cache, belief *coherence.Belief) {
		relist = c.Correct(truth.Objects)
		fill(c, belief, truth.Stamp)
	})
	for _, dir := range relist {
		if err == nil {
			err = f.relist(ctx, vice, dir)
		}
	}
	if err != nil {
		return err
	}
	return f.meta.Write(func(c *cache.Cache) error {
		c.Confirm(ids)
		return nil
	})
}
