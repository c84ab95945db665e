package certify

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
)

// aside is a kept copy made in this batch. Later records may fill, move or
// remove it, so only the end of the batch shows whether there is a conflict.
type aside struct {
	id tree.ID
	// base is the version that the copy grew from, or nil if no resolver is to run.
	base *content.Ref
}

func (c *certifier) setAside(conflict protocol.Conflict, base *content.Ref) {
	c.open(conflict)
	c.asides = append(c.asides, aside{id: conflict.ID, base: base})
}

func (c *certifier) baseOf(id tree.ID) *content.Ref {
	for _, a := range slices.Backward(c.asides) {
		if a.id == id {
			return a.base
		}
	}
	return nil
}

// reviewAsides undoes the kept copies that have turned out not to be needed.
func (c *certifier) reviewAsides() {
	reviewed := map[tree.ID]bool{}
	for _, a := range slices.Backward(c.asides) {
		conflict, found := c.v.Conflict(a.id)
		if !found || reviewed[a.id] {
			continue
		}
		reviewed[a.id] = true
		if conflict.HasKeptCopy() && !c.dissolve(&conflict, a.base) {
			c.v.PutConflict(Current(c.v, conflict))
		} else {
			c.v.DeleteConflict(a.id)
		}
	}
}

// dissolve does away with a kept copy, if its name has become free or the
// object there can stand for both.
func (c *certifier) dissolve(conflict *protocol.Conflict, base *content.Ref) bool {
	kept, other := c.v.Object(conflict.ID), c.v.Lookup(conflict.Name)
	if !other.Exists() {
		c.move(kept, conflict.KeptName, conflict.Name)
		return true
	}
	if kept.Kind == tree.Dir || kept.Kind != other.Kind || len(kept.Links) > 1 {
		return false
	}
	if !areTwins(kept, other) {
		// The conflict is over one name, and says nothing of the file that others lead to.
		if kept.Kind != tree.File || base == nil || len(other.Links) > 1 ||
			!c.reconcile(conflict, other, merge.Versions{Base: *base, Server: other.Content, Local: kept.Content}) {
			return false
		}
	}
	c.unlink(kept, conflict.KeptName)
	c.redirect(kept.ID, other.ID)
	return true
}
