package certify

import (
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// reviveDir makes sure that a directory exists, bringing it and those above it
// back from the node's context if need be. It returns the directory to use, and
// the removed state of one that it brought back, if any. Without context the
// root has to do.
func (c *certifier) reviveDir(id tree.ID) (dir tree.ID, removed tree.Object) {
	id = c.target(id)
	removed = c.v.Object(id)
	if removed.Exists() && removed.Kind == tree.Dir {
		return id, tree.Object{}
	}
	o := c.context[id]
	if removed.Exists() || o.Kind != tree.Dir || len(o.Links) == 0 {
		return tree.Root, tree.Object{}
	}
	delete(c.context, id) // which ends a cycle in a false context
	name, removedAbove := c.reviveParents(o, o.Links[0])
	create := tree.Record{ID: id, Op: tree.OpCreate, Object: id, Kind: tree.Dir, To: name, Time: c.now}
	if other := c.v.Lookup(name); c.unite(o, other, create) {
		return other.ID, removedAbove
	}
	// Its remover may have seen later times on it than this node has.
	o.Links, o.Subdirs, o.Mtime, o.Ctime = nil, 0, max(o.Mtime, c.now), max(o.Ctime, c.now)
	c.insert(o, name, create)
	return id, removed
}

// reviveParents returns name, or the nearest thing to it that o can have.
func (c *certifier) reviveParents(o tree.Object, name tree.Link) (_ tree.Link, removed tree.Object) {
	if name.Dir, removed = c.reviveDir(name.Dir); tree.CheckPlace(c.v, o, name) != nil {
		name.Dir = tree.Root
	}
	return name, removed
}

// isAmongItsParents reports whether reviveParents has brought in o itself, which did not
// exist before. The context has a directory where the node's later moves have put it.
func (c *certifier) isAmongItsParents(o tree.Object) bool { return c.v.Object(c.target(o.ID)).Exists() }

// noteRevived records that r has undone the removal of a directory, if it has.
func (c *certifier) noteRevived(r tree.Record, removed tree.Object) {
	if !removed.ID.IsZero() {
		conflict := c.conflictOf(protocol.Revived, r, removed)
		conflict.OnlyDir = r.Op != tree.OpCreate
		c.Open(conflict)
		c.revivals[r.Object] = conflict.ID
	}
}

// revive puts o, which someone has removed, back at name.
func (c *certifier) revive(o tree.Object, name tree.Link, r tree.Record) {
	removed := c.v.Object(o.ID)
	name, _ = c.reviveParents(o, name)
	if c.isAmongItsParents(o) {
		c.note(protocol.Revived, r, removed)
		return
	}
	o.Links, o.Subdirs, o.Ctime, o.Succession, o.Lost = nil, 0, max(o.Ctime, r.Time, c.now), nil, nil
	if store := c.stores[o.ID]; store != nil {
		o.Lost = removed.Lost.After(store.Seen.Content)
	}
	c.insert(o, name, r)
	c.revived[o.ID] = true
	switch {
	case removed.Lost != nil: // nobody has removed it: Vice has lost it
	case c.v.Object(o.ID).HasLink(name):
		c.note(protocol.Revived, r, removed)
	default:
		c.revivedAside = append(c.revivedAside, revival{r, removed})
	}
}

// revival is a record that has brought an object back.
type revival struct {
	by      tree.Record
	removed tree.Object
}

// reviewRevivals records what came back as a kept copy, and has since got a name of its
// own. Until then the kept copy's record said it all.
func (c *certifier) reviewRevivals() {
	for _, r := range c.revivedAside {
		if _, isKept := c.v.Conflict(r.by.Object); !isKept && c.v.Object(r.by.Object).Exists() {
			c.note(protocol.Revived, r.by, r.removed)
		}
	}
}

// reviveWritten brings back a removed file that r writes.
func (c *certifier) reviveWritten(r tree.Record) {
	o := c.context[r.Object]
	if o.Kind != tree.File || len(o.Links) == 0 {
		o = tree.Object{ID: r.Object, Kind: tree.File, Traits: tree.Traits{Mode: 0o600}}
		o.Links = []tree.Link{{Dir: tree.Root, Name: "recovered-" + r.Object.String()}}
	}
	o.Content, o.Version, o.Mtime = r.Content, r.ID, max(r.Time, c.now) // its remover may have seen a later time
	c.revive(o, o.Links[0], r)
}

// reviveMoved brings back a removed object to which r gives a name.
func (c *certifier) reviveMoved(r tree.Record) {
	store, stored := c.stores[r.Object]
	if c.doomed[r.Object] && !stored && r.Kind != tree.Dir {
		c.passOver(r)
		return
	}
	o := c.context[r.Object]
	if stored && o.Kind == tree.File {
		o.Content, o.Version = store.Content, store.ID
	}
	if o.Kind != r.Kind || !c.contents.Has(o.Content) {
		c.note(protocol.NotMoved, r, c.v.Object(r.Object))
		return
	}
	c.revive(o, r.To, r)
}

// passOver stands in for the move of a file that both sides remove in the end. The node
// may no longer know its contents. Only what it has displaced must go.
func (c *certifier) passOver(r tree.Record) {
	if c.passedOver[r.Object] = true; !r.Replaced.IsZero() {
		c.remove(c.follow(r.Displacement()))
	}
}
