package follow

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// List fetches an object and, if it is a directory, its entries.
func (f *Follower) List(ctx context.Context, vice protocol.Service, id tree.ID) error {
	listing, err := vice.List(ctx, f.config.ID, id, f.newestSeen())
	if err != nil {
		return err
	}
	return f.believe(func(c *cache.Cache, belief *coherence.Belief) {
		c.Install(listing)
		belief.Fill(listing.Stamp)
	})
}

// Survey lists the first of dirs, and as many of the others as one answer holds.
// What lies below them comes too, up to more objects.
func (f *Follower) Survey(ctx context.Context, dirs []tree.ID, more int) error {
	return f.config.Remote.Call(ctx, func(ctx context.Context, vice protocol.Service) error { return f.SurveyWith(ctx, vice, dirs, more) })
}

// SurveyWith is Survey for a caller that is in a call to Vice already.
func (f *Follower) SurveyWith(ctx context.Context, vice protocol.Service, dirs []tree.ID, more int) (err error) {
	before := f.Stamp()
	if len(dirs) == 1 && more == 0 {
		err = f.List(ctx, vice, dirs[0])
	} else {
		err = f.listMany(ctx, vice, dirs, more)
	}
	// Changes that overtook the listings are learnt again before those are used.
	if err == nil && f.newestSeen() > before {
		return f.Refresh(ctx, vice, f.newestSeen())
	}
	return err
}

func (f *Follower) listMany(ctx context.Context, vice protocol.Service, dirs []tree.ID, more int) error {
	const most = 512 // objects in one hold of the lock, unless one directory has more
	listings, err := vice.Survey(ctx, f.config.ID, dirs, more, f.newestSeen())
	for err == nil && len(listings) > 0 {
		err = f.believe(func(c *cache.Cache, belief *coherence.Belief) {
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
