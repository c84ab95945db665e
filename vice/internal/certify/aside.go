package certify

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
)

// setAside records a kept copy. Later records may fill, move or remove it, so only
// the end of the batch shows whether there is a conflict.
func (c *certifier) setAside(conflict protocol.Conflict, base *content.Ref) {
	c.Open(conflict)
	c.asides, c.bases[conflict.ID] = append(c.asides, conflict.ID), base
}

// reviewAsides undoes the kept copies that have turned out not to be needed.
func (c *certifier) reviewAsides() {
	reviewed := map[tree.ID]bool{}
	for _, id := range slices.Backward(c.asides) {
		conflict, found := c.v.Conflict(id)
		if !found || reviewed[id] {
			continue
		}
		reviewed[id] = true
		before := c.v.State().Bytes
		if conflict.HasKeptCopy() && !c.dissolve(&conflict, c.bases[id]) {
			c.CatchUp(c.v.Lookup(conflict.Name).ID, c.v.Object(id))
			c.v.PutConflict(edit.Current(c.v, conflict))
		} else {
			c.v.DeleteConflict(id)
		}
		c.noteGrowth(conflict.Record, before)
	}
}

// dissolve does away with a kept copy, if its name has become free or the
// object there can stand for both.
func (c *certifier) dissolve(conflict *protocol.Conflict, base *content.Ref) bool {
	kept, other := c.v.Object(conflict.ID), c.v.Lookup(conflict.Name)
	if !other.Exists() {
		c.Move(kept, conflict.KeptName, conflict.Name)
		return true
	}
	if kept.Kind == tree.Dir || kept.Kind != other.Kind || len(kept.Links) > 1 {
		return false
	}
	prior := c.priors[kept.ID]
	joint, ok := c.jointAccess(kept, other, prior)
	if !ok || c.wouldGiveAway(kept, other) || !areTwins(kept, other) && !c.absorb(conflict, kept, other, base) {
		return false
	}
	c.join(kept, other, joint, prior, conflict.Record)
	c.addXattrs(other.ID, kept, conflict.Record)
	c.CatchUp(other.ID, kept)
	c.Unlink(kept, conflict.KeptName)
	c.redirect(kept.ID, other.ID)
	return true
}

// absorb tries to write the contents of a kept copy to other, which has the name that it wanted.
func (c *certifier) absorb(conflict *protocol.Conflict, kept, other tree.Object, base *content.Ref) (ok bool) {
	switch prior := c.priors[kept.ID]; {
	case kept.Kind != tree.File:
		return false
	case len(other.Links) > 1: // the conflict is over one name, and says nothing of the file that others lead to
		return false
	case prior != nil && c.knewContents(other, prior, conflict.Record):
		_ = c.Perform(tree.Record{Op: tree.OpStore, ID: kept.Version, Object: other.ID, Content: kept.Content, Time: kept.Ctime})
		mtime := tree.After(other.Mtime, kept.Mtime)
		if c.dated[kept.ID] {
			mtime = kept.Mtime
		}
		c.SetMtime(c.v.Object(other.ID), mtime)
		return true
	case (prior == nil || c.followed[other.ID]) && c.mergeNewLog(conflict.Record, kept, other):
		return true
	case base == nil:
		return false
	default:
		conflict.LocalAccess = edit.AccessOf(kept)
		return c.reconcile(conflict, other, merge.Versions{Base: *base, Server: other.Content, Local: kept.Content})
	}
}

// addXattrs gives a file the extended attributes of a version that has been merged into it.
func (c *certifier) addXattrs(file tree.ID, version tree.Object, cause tree.Record) {
	for _, name := range slices.Sorted(maps.Keys(version.Xattrs)) {
		a := tree.Attribute(name)
		c.set(tree.Record{ID: cause.ID.Derive(name), Op: tree.OpSet, Time: c.now, Object: file, Kind: version.Kind, Attribute: a, Value: version.Get(a)})
	}
}
