package certify

import (
	"cmp"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/permit"
)

// accessRound is what one round knows about the access that its node has meant to give.
type accessRound struct {
	beliefs map[tree.ID]*belief
	// intended has the access that the batch leaves to each object that it creates.
	intended map[tree.ID]tree.Access
	// shared are the directories among those in which it creates another user's entries.
	shared map[tree.ID]bool
	// united are the objects that have become one with a twin, which has taken in their intended access.
	united map[tree.ID]bool
}

func newAccessRound(records []tree.Record) accessRound {
	round := accessRound{beliefs: map[tree.ID]*belief{}, intended: map[tree.ID]tree.Access{}, shared: map[tree.ID]bool{}, united: map[tree.ID]bool{}}
	dirs := map[tree.ID]tree.ID{}
	for _, r := range records {
		if r.Op == tree.OpCreate {
			round.intended[r.Object], dirs[r.Object] = r.Traits.Access(), r.To.Dir
		} else if access, isCreated := round.intended[r.Object]; isCreated && r.Op == tree.OpSet {
			round.intended[r.Object] = access.With(r.Attribute, r.Value)
		}
	}
	for id, dir := range dirs {
		if access, isCreated := round.intended[dir]; isCreated && isAnothers(round.intended[id], access) {
			round.shared[dir] = true
		}
	}
	return round
}

// isAnothers reports whether an entry belongs to a user who needs its directory to let others in.
func isAnothers(entry, dir tree.Access) bool { return entry.UID != dir.UID && entry.UID != 0 }

// belief is the access that the node takes a file to have, as of the record in hand.
type belief struct {
	tree.Access
	// isOutdated says that another node has set an attribute of the file, or has replaced it.
	isOutdated bool
}

func (c *certifier) belief(o tree.Object, prior *tree.Prior) *belief {
	if c.beliefs[o.ID] == nil {
		c.beliefs[o.ID] = &belief{Access: o.Access()}
		if prior != nil && (c.followed[o.ID] || o.LastSet.IsNewsTo(c.node, prior.Stamp)) {
			c.beliefs[o.ID] = &belief{Access: prior.Access, isOutdated: true}
		}
	}
	return c.beliefs[o.ID]
}

// knewContents reports whether the node knew the contents of o when it logged r with prior.
func (c *certifier) knewContents(o tree.Object, prior *tree.Prior, r tree.Record) bool {
	switch store := c.stores[o.ID]; {
	case prior == nil, o.Content == prior.Seen.Content, store != nil && store.Content == o.Content:
		return true
	case c.followed[o.ID]:
		return false
	default:
		return prior.Seen.Covers(o) || o.Version.Session() == r.ID.Session()
	}
}

// given returns the access under which the node has made the store r, for file where that is now.
func (c *certifier) given(file tree.Object, r tree.Record) tree.Access {
	access := c.belief(file, r.Prior).Access
	if enclosure := c.reliedOn(r, file); r.Prior != nil && c.isOpenedByOthers(file, r, enclosure) {
		return permit.Behind(access, enclosure.Access)
	}
	return access
}

// grant applies a set that nobody else has made too. It shows nobody contents that the node had not seen.
func (c *certifier) grant(o tree.Object, r tree.Record) (isApplied bool) {
	wanted := o.Access().With(r.Attribute, r.Value)
	if allowed, ok := permit.Withhold(wanted, o.Access()); (!ok || allowed != wanted) && !c.knewContents(o, r.Prior, r) {
		if r.Attribute == tree.Mode {
			c.SetAccess(o.ID, allowed)
		}
		return false
	}
	return c.Perform(r) == nil
}

// narrow gives o less access than node has asked for, which is a conflict.
func (c *certifier) narrow(o tree.Object, access tree.Access, asked uint32, node string, cause tree.Record) {
	c.SetAccess(o.ID, access)
	set := tree.Record{ID: cause.ID, Op: tree.OpSet, Time: cause.Time, Object: o.ID, Kind: o.Kind, Attribute: tree.Mode, Value: tree.Value{Number: int64(asked)}}
	conflict := c.conflictOf(protocol.NotSet, set, tree.Object{})
	conflict.ID, conflict.LocalNode = cause.ID.Derive("mode", o.ID.String()), node
	c.Open(conflict)
}

// withhold closes o to those who could not read it under given.
func (c *certifier) withhold(o tree.Object, given tree.Access, node string, cause tree.Record) {
	if access, _ := permit.Withhold(o.Access(), given); access != o.Access() {
		c.narrow(o, access, o.Mode, node, cause)
	}
}

// guardPlaced does for a store that has gone with its database what store does for others.
func (c *certifier) guardPlaced(db *database, r tree.Record) {
	original, placed := c.v.Object(r.Object), c.v.Object(db.placed[r.Object])
	// Nothing is placed if the node has only read the database.
	if believed := c.belief(original, r.Prior); placed.Exists() && original.Exists() && believed.isOutdated {
		if db.verdict == keptAside {
			c.SetAccess(placed.ID, believed.Access)
		} else {
			c.withhold(placed, believed.Access, setterOf(original), r)
		}
	}
	written := tree.Object{Content: r.Content, Mtime: r.Time}
	c.CatchUp(original.ID, written)
	for i, name := range protocol.DatabaseNames(db.Name) {
		if db.Files[i].Object == r.Object {
			c.CatchUp(c.v.Lookup(name).ID, written)
		}
	}
}

// jointAccess returns the access for other if it is to stand for the node's object o too. They
// are two versions of the file that prior describes, or if that is nil were made apart.
func (c *certifier) jointAccess(o, other tree.Object, prior *tree.Prior) (joint tree.Access, ok bool) {
	switch {
	case o.Kind == tree.Symlink, c.scratch[other.Links[0]]: // these guard nothing
		return other.Access(), true
	case prior == nil:
		joint, ok = permit.Common(other.Access(), o.Access())
		return joint, ok && !c.locksOut(o, other, joint)
	}
	joint, agrees := permit.Merge(prior.Access, other.Access(), o.Access())
	joint, ok = permit.Withhold(joint, o.Access())
	if ok && agrees && other.Content != prior.Seen.Content {
		return permit.Withhold(joint, other.Access())
	}
	return joint, ok && agrees
}

// locksOut reports whether one directory with the access joint would keep a user from entries
// that they have in the node's directory dir, or in other.
func (c *certifier) locksOut(dir, other tree.Object, joint tree.Access) bool {
	if dir.Kind != tree.Dir {
		return false
	}
	if c.shared[dir.ID] && permit.DiffersInMoreThanWrites(dir.Mode, joint.Mode) {
		return true
	}
	return permit.DiffersInMoreThanWrites(other.Mode, joint.Mode) && slices.ContainsFunc(c.v.Names(other.ID), func(name string) bool {
		return isAnothers(c.v.Lookup(tree.Link{Dir: other.ID, Name: name}).Access(), joint)
	})
}

// join gives other what jointAccess has returned, and records a mode that a side has chosen and not got.
func (c *certifier) join(o, other tree.Object, joint tree.Access, prior *tree.Prior, cause tree.Record) {
	isDenied := func(mode uint32) bool {
		if prior == nil {
			return permit.DiffersInMoreThanWrites(mode, joint.Mode)
		}
		return mode != prior.Access.Mode && mode != joint.Mode
	}
	switch {
	case o.Kind == tree.Symlink, c.scratch[other.Links[0]]:
	case isDenied(o.Mode):
		c.narrow(other, joint, o.Mode, c.node, cause)
	case isDenied(other.Mode):
		c.narrow(other, joint, other.Mode, setterOf(other), cause)
	default:
		c.SetAccess(other.ID, joint)
	}
}

// setterOf returns the node from which o has its attributes.
func setterOf(o tree.Object) string { return cmp.Or(o.LastSet.Node, o.Author) }

// unite makes other stand for o, which r is about to give the same name, if they can be one object.
func (c *certifier) unite(o, other tree.Object, r tree.Record) (ok bool) {
	if !other.Exists() || !areTwins(o, other) {
		return false
	}
	joint, ok := c.jointAccess(o, other, nil)
	if ok {
		c.join(o, other, joint, nil, r)
		c.CatchUp(other.ID, o)
		c.redirect(o.ID, other.ID)
		c.united[o.ID] = true
	}
	return ok
}
