package cache

import "github.com/kubecoda/kubecoda/internal/tree"

// Redirected says that a Node which stood for the object From now stands for To.
type Redirected struct {
	Node     Node
	From, To tree.ID
	// Left is the Node that From has got instead, or 0 if From is gone.
	Left Node
}

// noteRedirect follows a Redirect in which the Node of from has gone to to.
func (c *Cache) noteRedirect(from, to *Entry) {
	c.effects.Redirects = append(c.effects.Redirects, Redirected{Node: to.Node, From: from.ID(), To: to.ID(), Left: from.Node})
	stale := c.Renumbering(to.ID())
	c.effects.Nodes = append(c.effects.Nodes, stale.Nodes...)
	c.effects.Pages = append(c.effects.Pages, stale.Pages...)
}

// Renumbering returns what the kernel must forget when an object's inode number changes:
// its attributes, and the listings that have the number, be it as "." or "..".
func (c *Cache) Renumbering(id tree.ID) (stale Invalidation) {
	e := c.Entry(id)
	if e == nil || e.Node == 0 {
		return stale
	}
	for _, link := range e.View().Links {
		if dir := c.kernelName(link).Dir; dir != 0 {
			stale.Nodes = append(stale.Nodes, Placed{Node: e.Node, Dir: dir})
			stale.Pages = append(stale.Pages, dir)
		}
	}
	if e.View().Kind != tree.Dir {
		return stale
	}
	stale.Pages = append(stale.Pages, e.Node)
	for child := range c.Children(id, 0) {
		if child.View().Kind == tree.Dir {
			stale.Pages = append(stale.Pages, child.Node)
		}
	}
	return stale
}

// noteMove has the kernel forget the listing of a directory that has another ".." now.
func (c *Cache) noteMove(e *Entry, before tree.Object) {
	now := e.View()
	if now.Kind == tree.Dir && e.Node != 0 && len(now.Links) > 0 && len(before.Links) > 0 && now.Links[0].Dir != before.Links[0].Dir {
		c.effects.Nodes = append(c.effects.Nodes, Placed{Node: e.Node})
		c.effects.Pages = append(c.effects.Pages, e.Node)
	}
}
