package volume

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Concerns reports whether any change after since may concern a node that has
// cached the watched objects, and for a directory also its entries. An object
// that leaves a directory changes that too, so its new names are enough to look at.
func (v *Volume) Concerns(since uint64, watched func(tree.ID) bool) bool {
	page := v.Changes(since, protocol.Version{})
	if since < v.state.Horizon || page.Stamp < v.state.Stamp {
		return true
	}
	for o := range page.Objects {
		if watched(o.ID) || slices.ContainsFunc(o.Links, func(link tree.Link) bool { return watched(link.Dir) }) {
			return true
		}
	}
	return false
}

// Validate returns the objects that are not at the given versions.
func (v *Volume) Validate(versions []protocol.Version) protocol.Answer {
	return protocol.Answer{Stamp: v.state.Stamp, Objects: func(yield func(tree.Object, bool) bool) {
		for _, version := range versions {
			o := v.storedObject(version.Object)
			if !o.Exists() {
				o = tree.Object{ID: version.Object, Stamp: v.state.Stamp}
			} else if o.Stamp == version.Stamp {
				continue
			}
			if !yield(o, false) {
				return
			}
		}
	}}
}

// Removals counts the removed objects that the history holds.
func (v *Volume) Removals() (n int64) {
	for key := range changes.Scan(v.tx, nil, nil) {
		n += count(!v.storedObject(tree.ID(key[8:])).Exists())
	}
	return n
}

// Forget drops the oldest history, up to and including the commit that has its
// removals-th removal, and moves the horizon there.
func (v *Volume) Forget(removals int64) {
	for key := range changes.Scan(v.tx, nil, nil) {
		stamp, id := kv.NumberOf(key), tree.ID(key[8:])
		if removals <= 0 && stamp > v.state.Horizon {
			break
		}
		changes.Delete(v.tx, key)
		v.state.Horizon, v.changed = max(v.state.Horizon, stamp), true
		if v.storedObject(id).Exists() {
			continue
		}
		// The row must stay if it hides one that a snapshot shares.
		if removals--; !get(v.tx, v.lineage.Layers[1:], objects, id[:]).Exists() {
			v.tx.In(layerScope(v.lineage.Layers[0]), func(tx *kv.Tx) { objects.Delete(tx, id[:]) })
		}
	}
}
