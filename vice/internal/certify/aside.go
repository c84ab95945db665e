package certify

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
)

// setAside records a kept copy. Later records may fill, move or remove it, so only
// the end of the batch shows whether there is a conflict.
func (c *certifier) setAside(conflict protocol.Conflict, base *content.Ref) {
	c.open(conflict)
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
			c.v.PutConflict(Current(c.v, conflict))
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
		c.move(kept, conflict.KeptName, conflict.Name)
		return true
	}
	if kept.Kind == tree.Dir || kept.Kind != other.Kind || len(kept.Links) > 1 {
		return false
	}
	if !areTwins(kept, other) && !c.mergeNewLog(conflict.Record, kept, other) {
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
