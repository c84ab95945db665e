package cache

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Vice sends its changes in pages, and each object only in its latest state. A page
// therefore lacks the part of a commit that has changed again since. Only all the
// pages together are a state that the volume has had, so they wait here for the last.
const staged kv.Table[tree.Object] = 'a' // by object

// Stage stores the objects of a page that is not the last, which ends at stamp.
// Programs see none of them yet. It keeps what concerns the cache or what isWanted
// picks, and counts the rest.
func (c *Cache) Stage(page []tree.Object, stamp uint64, isWanted func(tree.Object) bool) (unwanted int) {
	for _, o := range page {
		_, isStaged := staged.Get(c.tx, o.ID[:])
		if isStaged || c.Entry(o.ID) != nil || c.belongs(o) || isWanted(o) {
			staged.Put(c.tx, o.ID[:], o)
		} else {
			unwanted++
		}
	}
	c.Totals.Staged = stamp
	return unwanted
}

// Unstage removes the staged objects, and returns them together with the last page.
func (c *Cache) Unstage(last []tree.Object) (changed []tree.Object) {
	if c.Totals.Staged == 0 {
		return last
	}
	c.Totals.Staged = 0
	isOnLast := make(map[tree.ID]bool, len(last))
	for _, o := range last {
		isOnLast[o.ID] = true
	}
	for key, o := range staged.Scan(c.tx, nil, nil) {
		staged.Delete(c.tx, key)
		if !isOnLast[o.ID] {
			changed = append(changed, o)
		}
	}
	return append(changed, last...)
}
