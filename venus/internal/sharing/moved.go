package sharing

import (
	"context"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// While the kernel has the old entry of a directory that another node has moved, a rename that
// finds the directory at its new place fails with ESTALE. The kernel repeats the rename once, after
// looking up the parents again. Those lookups therefore wait until the old entry is gone.

const (
	// movedPatience bounds the wait of a lookup, which may hold a lock that the kernel needs to forget names.
	movedPatience = 200 * time.Millisecond
	// movedFor is how long after a move lookups wait.
	movedFor = time.Second
)

func (g *Gate) noteDisplaced(all []cache.Displaced) {
	g.displaced.add(all)
	if slices.ContainsFunc(all, func(one cache.Displaced) bool { return one.IsMovedDir }) {
		g.dirMovedAt.Store(new(time.Now()))
	}
}

// forgetMovedNames has the kernel drop those names of a call's targets that lie in a directory
// which another node has just moved. They were in use when the kernel was to drop the directory's
// old entry, so they have stayed cached, and keep that entry alive.
func (g *Gate) forgetMovedNames(targets []Target) {
	_ = g.volume.Amend(func(c *cache.Cache) error { // the repeated call will meet any error
		before, now := paths{c: c, before: &g.displaced}, paths{c: c}
		for _, link := range linksOf(c, targets) {
			if dir := c.Entry(link.Dir); dir != nil && before.ofName(link) != now.ofName(link) {
				g.volume.Mount.Tell(cache.Invalidation{Names: []cache.Name{{Dir: dir.Node, Name: link.Name}}})
				g.dirMovedAt.Store(new(time.Now()))
			}
		}
		return nil
	})
}

// linksOf returns the names by which the kernel may have found targets.
func linksOf(c *cache.Cache, targets []Target) (links []tree.Link) {
	for _, t := range targets {
		switch e := c.ByNode(t.Node); {
		case e == nil:
		case t.Name != "":
			links = append(links, tree.Link{Dir: e.ID(), Name: t.Name})
		default:
			links = append(links, e.View().Links...)
		}
	}
	return links
}

// SettleMovedNames must come before the kernel is told where a directory is.
func (g *Gate) SettleMovedNames(ctx context.Context) {
	if movedAt := g.dirMovedAt.Load(); movedAt != nil && time.Since(*movedAt) < movedFor {
		ctx, cancel := context.WithTimeout(ctx, movedPatience)
		defer cancel()
		_ = g.volume.Mount.Settle(ctx) // the kernel usually has forgotten them all the same
	}
}
