package sharing

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// When another node moves a directory, the kernel drops the directory's old entry, unless a call
// is using a name below it at that moment. That name then stays cached, and keeps the old entry
// alive. While it lives, a rename of the directory from its new place fails with ESTALE.

// movedPatience bounds the wait of a lookup, which may hold a lock that the kernel needs to forget names.
const movedPatience = 100 * time.Millisecond

// forgetMovedNames has the kernel drop those names of a call's targets that lie in a directory
// which another node has just moved.
func (g *Gate) forgetMovedNames(targets []Target) {
	_ = g.volume.Amend(func(c *cache.Cache) error { // the repeated call will meet any error
		before, now := paths{c: c, before: &g.displaced}, paths{c: c}
		for _, link := range linksOf(c, targets) {
			if dir := c.Entry(link.Dir); dir != nil && before.ofName(link) != now.ofName(link) {
				g.volume.Mount.Tell(cache.Invalidation{Names: []cache.Name{{Dir: dir.Node, Name: link.Name}}})
				g.hasMovedNames.Store(true)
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
	if g.hasMovedNames.Swap(false) {
		ctx, cancel := context.WithTimeout(ctx, movedPatience)
		defer cancel()
		_ = g.volume.Mount.Settle(ctx) // the kernel usually has forgotten them all the same
	}
}
