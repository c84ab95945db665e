package cache

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// Sheddable returns the entries of a listed directory, if Vice has them all as they
// are here, no program has one open, and none has entries of its own here.
func (c *Cache) Sheddable(dir *Entry) (children []*Entry, ok bool) {
	if dir == nil || !dir.Listed || dir.Local != nil || dir.LocalNames > 0 || dir.ID() == tree.Root {
		return nil, false
	}
	if dir.Standing.Hoard > 0 && c.Totals.Switch.IsPending() {
		return nil, false // the switch counts on the listing
	}
	for _, h := range names.Scan(c.tx, dir.Base.ID[:], nil) {
		child := c.Entry(h.Base)
		if child == nil || child.Local != nil || child.LocalNames > 0 || child.isSwitching() {
			return nil, false
		}
		if child.Listed && !c.IsEmpty(child.ID()) || c.usage(child.Node) != Unused {
			return nil, false
		}
		children = append(children, child)
	}
	return children, true
}

// BaseEntries counts the entries of a directory that Vice has.
func (c *Cache) BaseEntries(dir tree.ID) (n int64) {
	for _, h := range names.Scan(c.tx, dir[:], nil) {
		n += count(!h.Base.IsZero())
	}
	return n
}

// Shed forgets the entries of a directory, which Sheddable has returned. The kernel
// must know neither it nor them. A file that has a name elsewhere too stays.
func (c *Cache) Shed(dir *Entry, children []*Entry) {
	c.touch(dir)
	dir.Listed, dir.ListedAt, dir.Shed = false, 0, int64(len(children))
	for _, child := range children {
		c.touch(child)
		isElsewhere := slices.ContainsFunc(child.Base.Links, func(link tree.Link) bool {
			other := c.Entry(link.Dir)
			return link.Dir != dir.ID() && other != nil && (other.Listed || other.Local != nil)
		})
		if !isElsewhere {
			c.forget(child)
		}
	}
}

// forget drops an entry that has no local state, and that the kernel does not know.
func (c *Cache) forget(e *Entry) {
	c.SetCopy(e, Copy{})
	nodes.Delete(c.tx, e.Node.key())
	c.setBase(e, tree.Object{ID: e.ID()})
	e.Node = 0
}
