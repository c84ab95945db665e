package certify

import (
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func (c *certifier) create(r tree.Record) {
	if c.v.Object(r.Object).Exists() {
		return // brought in early, for an earlier record's sake
	}
	o := tree.NewObject(r)
	name, removed := c.reviveParents(o, r.To)
	if c.isAmongItsParents(o) {
		c.noteRevived(r, removed)
		return
	}
	if store, stored := c.stores[o.ID]; stored {
		o.Content = store.Content
	}
	if c.unite(o.WithAccess(c.intended[o.ID]), c.v.Lookup(name), r) {
		return
	}
	o.Content = content.Ref{}
	c.insert(o, name, r)
	c.made[o.ID] = true
	c.noteRevived(r, removed)
}

// areTwins reports whether two objects that want one name can be one object.
// Directories can, with the entries of both.
func areTwins(a, b tree.Object) bool {
	return a.Kind == b.Kind && a.Content == b.Content && a.Target == b.Target && a.Device == b.Device
}

func (c *certifier) link(r tree.Record) {
	o := c.v.Object(r.Object)
	switch {
	case !o.Exists():
		c.reviveMoved(r)
	case o.HasLink(r.To): // a twin
	case len(o.Links) >= tree.MaxLinks:
		c.note(protocol.NotMoved, r, o)
	default:
		name, removed := c.reviveParents(o, r.To)
		o = c.v.Object(o.ID)                         // a revived directory may have taken one of its names
		if o = o.Changed(r.Time); !o.HasLink(name) { // or a twin, in the twin of a removed directory
			c.insert(o, name, r)
		}
		c.noteRevived(r, removed)
	}
}

func (c *certifier) remove(r tree.Record) {
	o := c.v.Object(r.Object)
	name, found := c.locate(o, r.From)
	switch {
	case found && (c.mayUnlink(o, r) || c.scratch[name]):
		r.From = name
		_ = c.Perform(r) // locate and mayUnlink have checked it
		c.noteSurvivor(r)
	case found:
		c.spare(o, r)
	case o.Exists():
		c.noteSurvivor(r)
	default: // a twin
	}
}

// noteSurvivor records that an object which r was to do away with lives on under
// a name that another node has given it. It lacks the node's last changes, which
// its removal cancelled.
func (c *certifier) noteSurvivor(r tree.Record) {
	victim, name := r.Victim()
	o := c.v.Object(victim)
	if _, stays := c.locate(o, name); r.Last && o.Exists() && !stays {
		c.spare(o, tree.Record{ID: r.ID.Derive("survivor"), Op: tree.OpRemove, Time: r.Time, Object: victim, Kind: o.Kind, From: name})
	}
}

// spare records that o stays although r would remove it.
func (c *certifier) spare(o tree.Object, r tree.Record) {
	if c.isHusk(o) {
		return
	}
	if !c.explained[o.ID] || c.inSet {
		c.note(protocol.NotRemoved, r, o)
	}
	c.explained[o.Links[0].Dir] = true
}

// mayUnlink reports whether o can lose a name to r without losing anything that the
// node had not seen, or had meant to keep under another name.
func (c *certifier) mayUnlink(o tree.Object, r tree.Record) bool {
	switch o.Kind {
	case tree.Dir:
		return c.v.IsEmpty(o.ID)
	case tree.File:
		store, stored := c.stores[o.ID]
		isSeen := !c.followed[o.ID] && (r.Seen.Covers(o) || stored && store.Content == o.Content)
		isCarried := o.Succession != nil && o.Succession.IsCarried
		return len(o.Links) > 1 || isCarried || isSeen && (r.Last || c.doomed[o.ID])
	default:
		return true
	}
}

// locate finds the name of o that a node means by name: a node that has not
// yet heard of a conflict still knows a kept copy by the name that it wanted,
// and what is in a kept directory by its place outside.
func (c *certifier) locate(o tree.Object, name tree.Link) (tree.Link, bool) {
	if o.HasLink(name) {
		return name, true
	}
	if !o.Exists() {
		return name, false
	}
	for _, link := range o.Links {
		if link.Name == name.Name && isCopyOf(link.Dir, name.Dir) {
			return link, true
		}
	}
	conflict, found := c.v.Conflict(o.ID)
	return conflict.KeptName, found && conflict.HasKeptCopy() && conflict.Name == name
}

func (c *certifier) rename(r tree.Record) {
	o := c.v.Object(r.Object)
	if !o.Exists() {
		c.reviveMoved(r)
		return
	}
	from, found := c.locate(o, r.From)
	if o.HasLink(r.To) { // a twin
		if found && from != r.To {
			c.Unlink(o, from)
		}
		return
	}
	if !found {
		from, found = c.locate(o, r.To)
	}
	if !found && c.revived[o.ID] && o.Kind != tree.Dir { // it has come back without its old names
		c.link(r)
		return
	}
	if !found {
		c.note(protocol.NotMoved, r, o)
		return
	}
	var removed tree.Object
	if r.To.Dir, removed = c.reviveDir(r.To.Dir); tree.CheckPlace(c.v, o, r.To) != nil {
		c.note(protocol.NotMoved, r, c.v.Object(r.To.Dir))
		return
	}
	if o = c.v.Object(o.ID); o.HasLink(r.To) { // a twin, in the twin of a removed directory
		c.rename(r)
		return
	}
	if !o.HasLink(from) { // a revived directory has taken that name
		from, _ = c.locate(o, from)
	}
	if from != r.From {
		c.v.DeleteConflict(o.ID) // nobody has seen it and chosen
	}
	c.give(o, r.To, r, func(name tree.Link, replaced tree.ID) {
		move := r
		move.From, move.To, move.Replaced = from, name, replaced
		_ = c.Perform(move) // give has checked it
	})
	c.noteSurvivor(r)
	c.noteRevived(r, removed)
}

// isHusk reports whether o is a file that the batch both makes and does away with, and
// whose store the node has therefore cancelled.
func (c *certifier) isHusk(o tree.Object) bool {
	_, stored := c.stores[o.ID]
	return o.Kind == tree.File && c.made[o.ID] && c.doomed[o.ID] && !stored
}

// dropHusk takes the names that conflicts have left to a husk, once r has ended its life
// on the node. It would otherwise stay as an empty file that nobody made.
func (c *certifier) dropHusk(r tree.Record) {
	victim, _ := r.Victim()
	if o := c.v.Object(victim); r.Last && c.isHusk(o) {
		for _, name := range o.Links {
			c.Unlink(o, name)
		}
	}
}

// insert gives o the further name name, or a kept copy's name beside it.
func (c *certifier) insert(o tree.Object, name tree.Link, r tree.Record) {
	c.give(o, name, r, func(name tree.Link, replaced tree.ID) {
		if old := c.v.Object(replaced); old.Exists() {
			c.Unlink(old, name)
		}
		o.Author = c.node
		_ = tree.Insert(c.v, o, name, r.Time) // give has checked it
	})
}

// give decides which name o gets when r asks for name, and has place put it
// there, instead of the object replaced if that is not zero.
func (c *certifier) give(o tree.Object, name tree.Link, r tree.Record, place func(name tree.Link, replaced tree.ID)) {
	other := c.v.Lookup(name)
	victim := c.v.Object(r.Replaced)
	keptName, victimIsKept := c.locate(victim, name)
	switch {
	case victimIsKept && keptName != name && c.mayReplace(o, victim, r):
		// The node has saved anew a file whose last version was set aside.
		conflict, found := c.v.Conflict(victim.ID)
		place(keptName, victim.ID)
		if found && conflict.KeptName == keptName { // or else it is in a kept directory
			c.v.DeleteConflict(victim.ID)
			conflict.ID = o.ID
			c.setAside(conflict, c.bases[victim.ID])
		}
	case !other.Exists():
		place(name, tree.ID{})
	case c.mayReplace(o, other, r):
		place(name, other.ID)
	case o.Kind == tree.Dir && other.Kind != tree.Dir:
		// A directory keeps its name whoever came first: paths lead through it.
		kept := c.KeptName(name, other.Author)
		c.Move(other, name, kept)
		place(name, tree.ID{})
		c.setAside(protocol.Conflict{
			ID: other.ID, Kind: protocol.NameTaken, Name: name, KeptName: kept, LocalNode: other.Author, ServerNode: c.node, Record: r,
		}, nil)
	default:
		conflict := protocol.Conflict{
			ID: o.ID, Kind: protocol.NameTaken, Name: name, KeptName: c.KeptName(name, c.node), ServerNode: other.Author, Record: r,
		}
		if o.Kind == tree.File && other.Kind == tree.File {
			conflict.Kind = protocol.BothWrote
		}
		place(conflict.KeptName, tree.ID{})
		c.setAside(conflict, &r.Seen.Content)
	}
}

// mayReplace reports whether r, which moves o, may take the name of other.
func (c *certifier) mayReplace(o, other tree.Object, r tree.Record) bool {
	return other.ID == r.Replaced && (o.Kind == tree.Dir) == (other.Kind == tree.Dir) && c.mayUnlink(other, r)
}
