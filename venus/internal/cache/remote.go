package cache

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Learn takes in changed objects. It keeps those that are cached or belong in a
// Listed directory, and counts the others. It passes over a state that is no
// newer than the one it has, and defers one that concerns the hoard.
func (c *Cache) Learn(changed []tree.Object) (unwanted int) {
	var news []tree.Object
	for _, o := range changed {
		switch e := c.Entry(o.ID); {
		case e == nil && !c.belongs(o):
			unwanted++
		case e == nil || coherence.Supersedes(o.Stamp, e.latest().Stamp):
			news = append(news, o)
		}
	}
	c.receive(news)
	return unwanted
}

// belongs reports whether a listing lacks o.
func (c *Cache) belongs(o tree.Object) bool {
	return slices.ContainsFunc(o.Links, func(link tree.Link) bool {
		dir := c.Entry(link.Dir)
		return dir != nil && dir.Listed && coherence.Supersedes(o.Stamp, dir.ListedAt)
	})
}

// Install takes in a listing. Changes after its stamp that have been learnt
// already must be learnt again.
func (c *Cache) Install(listing protocol.Listing) {
	subject := &listing.Objects[0]
	if !subject.Exists() {
		subject.Stamp = listing.Stamp
	}
	c.receive(slices.DeleteFunc(slices.Clone(listing.Objects), func(o tree.Object) bool {
		e := c.Entry(o.ID)
		return e == nil && !o.Exists() || e != nil && coherence.Supersedes(e.latest().Stamp, o.Stamp)
	}))
	dir := c.Entry(subject.ID)
	if dir == nil {
		return
	}
	if !dir.Listed && dir.IsUpcoming() && subject.Stamp > c.Totals.Switch.Target {
		c.Totals.Switch.IsOvertaken = true
	}
	if !dir.Listed && !subject.Exists() {
		c.expedite(dir) // or it would pass for empty
	}
	c.touch(dir)
	dir.Listed, dir.ListedAt = dir.View().Kind == tree.Dir, listing.Stamp
}

// learn makes objects the bases of their entries.
func (c *Cache) learn(objects []tree.Object) {
	type change struct {
		e   *Entry
		old tree.Object
	}
	changes := make([]change, len(objects))
	for i, o := range objects {
		e := c.obtain(o.ID)
		old := e.View()
		if !o.Exists() && e.Local == nil {
			c.setLocal(e, &old) // until release has looked at what lies in it
			c.Reconsider(o.ID)
		}
		c.replaceBase(e, o)
		c.rebase(e)
		changes[i] = change{e, old}
	}
	for _, changed := range changes {
		switch e := changed.e; {
		case changed.old.Kind == tree.Dir:
			c.keepReachable(e, changed.old)
		case e.Copy.Exists() && !e.Base.Exists():
			c.bequeath(e)
		case e.IsStale():
			c.effects.Outdated = append(c.effects.Outdated, e.ID())
		}
	}
}

// bequeath hands the copy of a removed file to the file that has taken its name.
// To programs that is a new version, and the old one beats none.
func (c *Cache) bequeath(removed *Entry) {
	if c.Log.Ledger(removed.ID()).Mentions > 0 || c.usage(removed.Node) == Written {
		return
	}
	for _, link := range removed.View().Links {
		heir := c.FindBase(link)
		if heir == nil || heir.Local != nil || heir.Base.Kind != tree.File || heir.Copy.Exists() {
			continue
		}
		if c.usage(removed.Node) == Unused {
			c.handOver(removed, heir)
		}
		c.effects.Outdated = append(c.effects.Outdated, heir.ID())
		return
	}
}

// Stored notes that Vice has dealt with a store of contents, whose entry has
// left the log.
func (c *Cache) Stored(file tree.ID, contents content.Ref) {
	c.Log.Stored(file, contents)
	e := c.Entry(file)
	if e == nil || e.Local == nil || !e.Copy.Exists() {
		return
	}
	local, held := *e.Local, e.Copy
	local.Content, held.Content = contents, contents
	// A program that goes on writing knows nothing of what a resolver has made of its version.
	held.ReadStale = e.Base.Content != contents && c.usage(e.Node) == Written && c.ResolverFor(local) != protocol.KeepBoth
	if held.Unsent = c.Log.Ledger(file).Store != 0; !held.Unsent {
		held.Origin, held.Proof = nil, nil
	}
	c.setLocal(e, &local)
	c.SetCopy(e, held)
}

// ResolverFor returns the volume's resolver for a file.
func (c *Cache) ResolverFor(file tree.Object) protocol.Resolver {
	settings := c.Totals.Volume.Settings
	if len(settings.Resolvers) == 0 || len(file.Links) == 0 {
		return protocol.KeepBoth
	}
	return settings.ResolverFor(tree.Path(c, file.Links[0]))
}

// Rebase updates an object's local state after some of its entries have left the log.
func (c *Cache) Rebase(id tree.ID) {
	if e := c.Entry(id); e != nil && c.Log.Ledger(id).Mentions > 0 {
		old := e.View()
		if c.rebase(e); old.Kind == tree.Dir {
			c.keepReachable(e, old)
		}
	}
}

// Redirect makes the object to take over from the object from: its log entries,
// its Node and so its open files, and its copy.
//
// Nothing happens if to is unknown, or is a file that this node is changing too, or
// if the node has moved one of them into the other, so that together they would be
// inside themselves. Vice then sorts out from's next record as it did the last.
func (c *Cache) Redirect(fromID, toID tree.ID) {
	c.Expedite(fromID)
	c.Expedite(toID)
	from, to := c.Entry(fromID), c.Entry(toID)
	if from == nil || from.Local == nil || to == nil || !to.Base.Exists() {
		return
	}
	local := *from.Local
	busy := c.Log.Ledger(toID).Mentions > 0 || c.usage(to.Node) == Written
	if busy && local.Kind != tree.Dir || tree.Within(c, toID, fromID) || tree.Within(c, fromID, toID) {
		return
	}
	c.Log.Redirect(fromID, toID)
	if local.Kind == tree.Dir {
		if from.Node != 0 { // or else the kernel goes on with what it knows of to
			c.watch.merge(c, fromID, toID)
		}
		c.moveChildren(fromID, toID)
	}
	c.setLocal(from, nil)
	from.keepTimes(local)
	if from.Pinned {
		from.Pinned = false
		pins.Delete(c.tx, fromID[:])
	}
	if !busy {
		local.ID = toID
		c.setLocal(to, &local)
		to.LastName = from.LastName
		c.rebase(to)
	}
	isHandedOver := from.Node != 0
	if isHandedOver {
		c.retire(to, to.Base)
		c.handOver(from, to)
		c.setNode(to, from.Node)
	}
	if from.Node, from.LastName = 0, (tree.Link{}); from.Base.Exists() {
		c.setNode(from, Node(c.NextNumber()))
	}
	if isHandedOver {
		c.noteRedirect(from, to)
	}
	c.Reconsider(toID)
}

// moveChildren moves the names that local states have in one directory to another.
func (c *Cache) moveChildren(from, to tree.ID) {
	for _, h := range names.Scan(c.tx, from[:], nil) {
		child := c.Entry(h.Local)
		if child == nil {
			continue
		}
		local := *child.Local
		local.Links = slices.Clone(local.Links)
		for i := range local.Links {
			if local.Links[i].Dir == from {
				local.Links[i].Dir = to
			}
		}
		c.setLocal(child, &local)
	}
}
