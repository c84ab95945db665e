package cache

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// Put implements tree.Store: it sets an object's local state.
func (c *Cache) Put(o tree.Object) {
	e := c.obtain(o.ID)
	if old := e.View(); old.Exists() && !o.Exists() {
		c.touch(e)
		e.LastName = old.Links[0]
		c.retire(e, o)
	}
	c.setLocal(e, &o)
}

// Perform applies a program's update to the cache and appends it to the log.
// The directories in which it needs to know of every name must be Listed.
func (c *Cache) Perform(r tree.Record) error {
	if victim, _ := r.Victim(); !victim.IsZero() {
		r.Last = len(c.Object(victim).Links) == 1
	}
	r.Prior, r.ReplacedPrior = c.priorOf(r), c.prior(r.Replaced)
	if r.Op == tree.OpStore {
		// The stores that this one cancels may have moved the time on.
		r.Time = c.Object(r.Object).MtimeAt(r.Time)
	}
	if err := tree.Apply(c, r); err != nil {
		return err
	}
	if r.Op == tree.OpCreate && r.Kind == tree.Dir {
		c.Entry(r.Object).Listed = true
	}
	if r.Op == tree.OpStore || r.ChangesWay() {
		r.Enclosure = c.enclosure(r.Object)
	}
	c.Log.Append(r)
	// The kernel expects the freed name to be absent, but a base may have it.
	if r.Last && r.Op == tree.OpRemove && c.Find(r.From) != nil {
		c.effects.Names = append(c.effects.Names, c.kernelName(r.From))
	}
	return nil
}

// priorOf returns what the node knows of the object of r, as far as Vice needs that.
func (c *Cache) priorOf(r tree.Record) *tree.Prior {
	if r.Kind == tree.Dir && r.ChangesWay() {
		return &tree.Prior{Stamp: c.Totals.Stamp, Access: c.Object(r.Object).Access()}
	}
	prior := c.prior(r.Object)
	if prior == nil {
		return nil
	}
	e := c.Entry(r.Object)
	o := e.View()
	if r.From == (tree.Link{}) && o.Exists() {
		prior.Name = o.Links[0]
	}
	if r.Op == tree.OpSet || r.Op == tree.OpRename {
		prior.Seen.Content = o.Content
		if e.Copy.Unsent || e.Copy.ReadStale || !e.Copy.Content.IsZero() && c.usage(e.Node) != Unused {
			prior.Seen.Content = e.Copy.Content
		}
	}
	return prior
}

// prior returns what the node has from Vice about a file, or nil if no other node can have changed it.
func (c *Cache) prior(id tree.ID) *tree.Prior {
	e := c.Entry(id)
	switch {
	case e == nil || e.View().Kind != tree.File || c.Log.IsPrivate(id):
		return nil
	case e.Base.Exists():
		return &tree.Prior{Stamp: e.Base.Stamp, Access: e.Base.Access()}
	default:
		return &tree.Prior{Stamp: e.View().Stamp, Access: e.View().Access()}
	}
}

// enclosure returns the closed directory that guards an object as far as the node knows, or nil.
func (c *Cache) enclosure(id tree.ID) *tree.Enclosure {
	enclosure := tree.EnclosureOf(c, c.Object(id))
	if enclosure != nil {
		enclosure.Stamp = c.Totals.Stamp
	}
	return enclosure
}

// rebase brings a local state up to date with its base, but for what the log changes.
func (c *Cache) rebase(e *Entry) {
	if e.Local == nil || !e.Base.Exists() {
		return
	}
	ledger, local, o := c.Log.Ledger(e.ID()), *e.Local, e.Base
	o.Ctime = max(o.Ctime, local.Ctime)
	if ledger.Namings > 0 || e.Pinned {
		o.Links = local.Links
	}
	if ledger.Store != 0 {
		o.Content, o.Mtime = local.Content, local.Mtime
	}
	if ledger.AsParent > 0 {
		o.Subdirs = local.Subdirs
	}
	if o.Kind == tree.Dir {
		o.Mtime = max(o.Mtime, local.Mtime)
	}
	for attribute := range ledger.Sets {
		o = o.With(attribute, local.Get(attribute))
	}
	c.setLocal(e, &o)
}

// release drops an entry's local state if nothing needs it any more.
//
// What another node has removed stays, pinned, while a program may write it or
// something local lies in it: it would come back with the next record.
func (c *Cache) release(e *Entry) {
	if e == nil || e.Local == nil {
		return
	}
	id := e.ID()
	if c.Log.Ledger(id).Mentions > 0 {
		return
	}
	if !e.Base.Exists() && e.Local.Exists() && (e.LocalNames > 0 || c.usage(e.Node) == Written || c.holdForDatabase(e)) {
		c.pin(e, 0)
		return
	}
	if e.Pinned {
		if until, _ := pins.Get(c.tx, id[:]); until > 0 && c.Log.Owes(until) {
			return
		}
		c.touch(e)
		e.Pinned = false
		pins.Delete(c.tx, id[:])
	}
	local := *e.Local
	if !e.Base.Exists() {
		c.retire(e, local)
	}
	c.setLocal(e, nil)
	e.keepTimes(local)
	switch e.LastName = (tree.Link{}); {
	case e.Base.Exists() && e.Node == 0:
		c.setNode(e, Node(c.NextNumber())) // its removal was refused
	case e.Base.Exists() && e.Base.Kind == tree.Dir:
		c.keepReachable(e, local)
	}
	for _, link := range local.Links {
		if dir := c.Entry(link.Dir); dir != nil && dir.Pinned {
			c.release(dir)
		}
	}
}

// pin keeps e's local state although no record touches it, and at least until
// the updates up to until have reached Vice.
func (c *Cache) pin(e *Entry, until changelog.Seq) {
	if id := e.ID(); !e.Pinned || until > 0 {
		c.touch(e)
		e.Pinned = true
		pins.Put(c.tx, id[:], until)
	}
}

// keepReachable holds a directory at its old name if its new one, together with
// this node's unsent moves and removals, would cut it off from the root.
func (c *Cache) keepReachable(dir *Entry, old tree.Object) {
	now := dir.View()
	extent := c.Log.Extent()
	if extent.Count == 0 || len(now.Links) == 0 || len(old.Links) == 0 || slices.Equal(now.Links, old.Links) {
		return
	}
	above := append([]tree.Object{now}, tree.Ancestry(c, now.Links[0].Dir)...)
	top := c.Entry(above[len(above)-1].Links[0].Dir)
	if top != nil && top.ID() != tree.Root { // a cycle, or a directory removed here
		now.Links = old.Links
		c.setLocal(dir, &now)
		c.pin(dir, extent.Last)
	}
}

// Reconsider has Flush release the local state of an object if it can.
func (c *Cache) Reconsider(id tree.ID) { c.loose = append(c.loose, id) }

// ReconsiderPins is Reconsider for every pinned object.
func (c *Cache) ReconsiderPins() {
	for key := range pins.Scan(c.tx, nil, nil) {
		c.Reconsider(tree.ID(key))
	}
}
