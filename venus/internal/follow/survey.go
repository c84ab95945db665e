package follow

import (
	"context"
	"slices"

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
	return f.install(ctx, vice, listings{all: []protocol.Listing{listing}})
}

// relist is List for a cache that is being corrected, and so is at no one stamp.
func (f *Follower) relist(ctx context.Context, vice protocol.Service, id tree.ID) error {
	listing, err := vice.List(ctx, f.config.ID, id, f.newestSeen())
	if err != nil {
		return err
	}
	return f.believe(listings{all: []protocol.Listing{listing}}.fill)
}

// Survey lists the first of dirs, and as many of the others as one answer holds.
// What lies below them comes too, up to more objects.
func (f *Follower) Survey(ctx context.Context, dirs []tree.ID, more int) error {
	return f.config.Remote.Call(ctx, func(ctx context.Context, vice protocol.Service) error { return f.SurveyWith(ctx, vice, dirs, more) })
}

// SurveyWith is Survey for a caller that is in a call to Vice already.
func (f *Follower) SurveyWith(ctx context.Context, vice protocol.Service, dirs []tree.ID, more int) error {
	if len(dirs) == 1 && more == 0 {
		return f.List(ctx, vice, dirs[0])
	}
	all, err := vice.Survey(ctx, f.config.ID, dirs, more, f.newestSeen())
	if err != nil {
		return err
	}
	return f.install(ctx, vice, listings{all: all, isSurvey: true})
}

// install takes in listings so that the cache stays a state that the volume has had.
// Those that differ from the state at the node's stamp come in together with Vice's changes.
func (f *Follower) install(ctx context.Context, vice protocol.Service, l listings) error {
	const most = 512 // objects in one hold of the lock, unless one directory has more
	for fits := true; fits && len(l.all) > 0; {
		err := f.believe(func(c *cache.Cache, belief *coherence.Belief) {
			for n := 0; n < most && len(l.all) > 0; l.all = l.all[1:] {
				if fits = holdsAt(l.all[0], belief.Stamp); !fits {
					return
				}
				// The cache must claim no stamp beyond the node's position: Vice could lose it unnoticed.
				l.installOne(c, protocol.Listing{Stamp: belief.Stamp, Objects: l.all[0].Objects})
				fill(c, belief, l.all[0].Stamp)
				n += len(l.all[0].Objects)
			}
		})
		if err != nil {
			return err
		}
	}
	if len(l.all) == 0 {
		return nil
	}
	if err := f.refreshing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer f.refreshing.Release(1)
	return f.catchUp(ctx, vice, l.stamp(), l)
}

// holdsAt reports whether a listing would have been the same at stamp. A directory
// changes whenever an entry comes or goes.
func holdsAt(listing protocol.Listing, stamp uint64) bool {
	isLater := func(o tree.Object) bool { return o.Stamp > stamp || !o.Exists() }
	return listing.Stamp == stamp || listing.Stamp > stamp && !slices.ContainsFunc(listing.Objects, isLater)
}

// listings are those of one answer, so they have one stamp.
type listings struct {
	all []protocol.Listing
	// isSurvey is set if they are needed only for cached directories that are not listed yet.
	isSurvey bool
}

func (l listings) stamp() uint64 { return l.all[0].Stamp }

func (l listings) installOne(c *cache.Cache, listing protocol.Listing) {
	if dir := c.Entry(listing.Objects[0].ID); !l.isSurvey || dir != nil && !dir.Listed {
		c.Install(listing)
	}
}

// fill takes them all in, and takes the node back to their stamp if it is further.
func (l listings) fill(c *cache.Cache, belief *coherence.Belief) {
	for _, listing := range l.all {
		l.installOne(c, listing)
		fill(c, belief, listing.Stamp)
	}
}

// concerns returns a test for the changes that the cache will need once it has the listings.
func (l listings) concerns() func(tree.Object) bool {
	isListed := map[tree.ID]bool{}
	for _, listing := range l.all {
		for _, o := range listing.Objects {
			isListed[o.ID] = true
		}
	}
	return func(o tree.Object) bool {
		return isListed[o.ID] || slices.ContainsFunc(o.Links, func(link tree.Link) bool { return isListed[link.Dir] })
	}
}

// fill notes that objects have entered the cache as they were at stamp. The changes after
// it are fetched again, since those to these objects were passed over.
func fill(c *cache.Cache, belief *coherence.Belief, stamp uint64) {
	belief.Fill(stamp)
	c.Totals.Staged = min(c.Totals.Staged, stamp)
}
