package cache

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// borrowed holds, by object, the bases that rest on a neighbour's word.
const borrowed kv.Table[struct{}] = 'O'

// Lend returns the entries that a directory has at Vice, if it is listed. It
// passes on nothing that this node has changed, or has borrowed itself.
func (c *Cache) Lend(id tree.ID) (children []tree.Object, isKnown bool) {
	dir := c.Entry(id)
	if _, isBorrowed := borrowed.Get(c.tx, id[:]); dir == nil || !dir.Listed || !dir.Base.Exists() || isBorrowed {
		return nil, false
	}
	for _, h := range names.Scan(c.tx, id[:], nil) {
		if child := c.Entry(h.Base); child != nil {
			children = append(children, child.Base)
		}
	}
	return children, true
}

// Borrow lists a directory from what a neighbour has lent. Nothing that is known
// already changes, and the rest gets no stamp, so any word from Vice replaces it.
func (c *Cache) Borrow(id tree.ID, children []tree.Object) {
	dir := c.Entry(id)
	if dir == nil || dir.Listed {
		return
	}
	for _, o := range children {
		o.Stamp, o.Links = 0, slices.DeleteFunc(slices.Clone(o.Links), func(link tree.Link) bool {
			return link.Dir != id || c.FindBase(link) != nil
		})
		if len(o.Links) > 0 && c.Entry(o.ID) == nil {
			c.learn([]tree.Object{o})
			borrowed.Put(c.tx, o.ID[:], struct{}{})
		}
	}
	c.touch(dir)
	dir.Listed, dir.ListedAt = true, 0
	borrowed.Put(c.tx, id[:], struct{}{})
}

// Borrowed returns up to limit of the objects that Vice has yet to confirm.
func (c *Cache) Borrowed(limit int) (ids []tree.ID) {
	for key := range borrowed.Scan(c.tx, nil, nil) {
		if ids = append(ids, tree.ID(key)); len(ids) == limit {
			break
		}
	}
	return ids
}

// Confirm says that Vice has been heard about objects. A directory whose listing has
// been borrowed since then stays marked.
func (c *Cache) Confirm(ids []tree.ID) {
	for _, id := range ids {
		if e := c.Entry(id); e == nil || !e.Base.Exists() || !e.Listed || e.ListedAt > 0 {
			borrowed.Delete(c.tx, id[:])
		}
	}
}
