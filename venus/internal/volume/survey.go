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

// Survey lists the first of dirs, and as many of the others as one answer holds.
// What lies below them comes too, up to more objects.
func (v *Volume) Survey(ctx context.Context, dirs []tree.ID, more int) error {
	return v.call(ctx, func(ctx context.Context, vice protocol.Service) error { return v.survey(ctx, vice, dirs, more) })
}

func (v *Volume) survey(ctx context.Context, vice protocol.Service, dirs []tree.ID, more int) (err error) {
	before := v.Stamp()
	if len(dirs) == 1 && more == 0 {
		err = v.list(ctx, vice, dirs[0])
	} else {
		err = v.listMany(ctx, vice, dirs, more)
	}
	// Changes that overtook the listings are learnt again before those are used.
	if err == nil && v.newestSeen() > before {
		return v.Refresh(ctx, vice, v.newestSeen())
	}
	return err
}

func (v *Volume) listMany(ctx context.Context, vice protocol.Service, dirs []tree.ID, more int) error {
	const most = 512 // objects in one hold of the lock, unless one directory has more
	listings, err := vice.Survey(ctx, v.config.ID, dirs, more, v.newestSeen())
	for err == nil && len(listings) > 0 {
		err = v.believe(func(c *cache.Cache, belief *coherence.Belief) {
			for n := 0; n < most && len(listings) > 0; listings = listings[1:] {
				if listing := listings[0]; c.Entry(listing.Objects[0].ID) != nil && !c.Entry(listing.Objects[0].ID).Listed {
					c.Install(listing)
					belief.Fill(listing.Stamp)
					n += len(listing.Objects)
				}
			}
		})
	}
	return err
}
