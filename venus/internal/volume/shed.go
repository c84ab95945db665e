package volume

import (
	"context"
	"slices"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// reserveObject makes room for a new object. What the log refers to cannot leave
// the cache, so offline the log is bounded as the cache's objects are.
func (v *Volume) reserveObject(ctx context.Context) (release func(), err error) {
	if most := v.config.Space.MaxObjects; v.objects.Load() >= most && v.Pending() >= most && !v.IsDraining() {
		return nil, syscall.ENOSPC
	}
	return v.config.Space.Reserve(ctx, objectCost)
}

// Listings implements space.Tenant.
func (v *Volume) Listings(scale priority.Scale) (all []space.Listing, hoarded map[int]int64, err error) {
	hoarded = map[int]int64{}
	var dirs []tree.ID
	err = v.Uses.ReadRanked(func(c *cache.Cache) error {
		dirs = c.Watched() // every listed directory is
		return nil
	})
	for _, dir := range dirs {
		if err != nil {
			return nil, nil, err
		}
		err = v.meta.Read(func(c *cache.Cache) error {
			if e := c.Entry(dir); e != nil && e.Standing.Hoard > 0 {
				hoarded[e.Standing.Hoard] += c.BaseEntries(dir)
			}
			if listing, nodes := v.listingOf(c, dir, scale); nodes != nil {
				listing.Shed = func() (bool, error) { return v.shed(dir, scale, listing) }
				all = append(all, listing)
			}
			return nil
		})
	}
	return all, hoarded, err
}

// listingOf describes a directory whose entries can be shed. It returns their Nodes
// and then the directory's, or nil.
func (v *Volume) listingOf(c *cache.Cache, id tree.ID, scale priority.Scale) (listing space.Listing, nodes []Node) {
	dir := c.Entry(id)
	children, ok := c.Sheddable(dir)
	if !ok || len(children) == 0 || slices.ContainsFunc(children, func(e *cache.Entry) bool { return !v.Fetcher.MayEvict(c, e) }) {
		return listing, nil
	}
	listing.Objects, listing.Hoard = int64(len(children)), dir.Standing.Hoard
	for _, e := range append(children, dir) {
		if rank := scale.Rank(e.Standing); listing.Rank.IsBelow(rank) {
			listing.Rank = rank
		}
		nodes = append(nodes, e.Node)
	}
	listing.Order = uint64(slices.Max(nodes))
	return listing, nodes
}

// shed drops the entries of a directory, unless it has risen since it was seen or the kernel
// holds on to it. A working directory or a bind mount would lose its meaning, and
// nothing would tell the kernel of new names there.
func (v *Volume) shed(dir tree.ID, scale priority.Scale, seen space.Listing) (done bool, err error) {
	_ = v.remote.WhileOpen(func() error { // a closed volume sheds nothing
		done, err = v.shedNow(dir, scale, seen)
		return nil
	})
	return done, err
}

func (v *Volume) shedNow(dir tree.ID, scale priority.Scale, seen space.Listing) (done bool, err error) {
	var nodes []Node
	err = v.Uses.ReadRanked(func(c *cache.Cache) error {
		_, nodes = v.listingOf(c, dir, scale)
		return nil
	})
	if err != nil || nodes == nil || v.Mount.Shed(nodes) {
		return false, err
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	if err := v.Uses.Flush(); err != nil {
		return false, err
	}
	err = v.meta.Update(func(c *cache.Cache) error {
		// A visit since the kernel let go has raised its rank.
		if listing, nodes := v.listingOf(c, dir, scale); nodes != nil && !seen.Rank.IsBelow(listing.Rank) && listing.Hoard <= seen.Hoard {
			children, _ := c.Sheddable(c.Entry(dir))
			c.Shed(c.Entry(dir), children)
			done = true
		}
		return nil
	})
	return done && err == nil, err
}
