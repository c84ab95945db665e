package resend

import (
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// bundle is the objects to send. Each directory comes before its entries, and the removed objects last.
type bundle struct {
	protocol.Lost
	// copies has, for each file, the blobs that may hold a version of it, newest first.
	copies  map[tree.ID][]cache.Copy
	isAdded map[tree.ID]bool
}

func newBundle(lost protocol.Lost) *bundle {
	return &bundle{Lost: lost, copies: map[tree.ID][]cache.Copy{}, isAdded: map[tree.ID]bool{}}
}

// gatherBases returns the states from Vice that the cache has beyond the stamp fork.
func gatherBases(c *cache.Cache, fork uint64) *bundle {
	b := newBundle(protocol.Lost{History: c.History(), Fork: fork})
	removed := b.addChanged(c, (*cache.Entry).Latest)
	for o := range c.RemovedAfter(fork) {
		removed = append(removed, o)
	}
	b.addRemoved(c, removed, (*cache.Entry).Latest)
	return b
}

// addChanged adds the objects whose states, by stateOf, have changed since the fork. It returns those that are removed.
func (b *bundle) addChanged(c *cache.Cache, stateOf func(*cache.Entry) tree.Object) (removed []tree.Object) {
	for e := range c.All() {
		switch o := stateOf(e); {
		case o.Stamp <= b.Fork:
		case o.Exists():
			b.add(c, e, stateOf)
		default:
			removed = append(removed, tree.Object{ID: o.ID, Author: o.Author, Stamp: o.Stamp})
		}
	}
	return removed
}

// add adds an object that exists, with what Vice needs in order to place it. e may be nil.
func (b *bundle) add(c *cache.Cache, e *cache.Entry, stateOf func(*cache.Entry) tree.Object) {
	if e == nil || b.isAdded[e.ID()] || !stateOf(e).Exists() {
		return
	}
	o := stateOf(e)
	b.isAdded[o.ID] = true
	for _, name := range o.Links {
		b.add(c, c.Entry(name.Dir), stateOf)
	}
	b.append(o)
	if o.Kind != tree.File {
		return
	}
	b.copies[o.ID] = c.CopiesOf(e)
	for _, name := range databaseOf(o.Links[0]) {
		b.add(c, c.Find(name), stateOf)
	}
}

// addRemoved adds the last removal of each object, unless it has come back.
func (b *bundle) addRemoved(c *cache.Cache, removed []tree.Object, stateOf func(*cache.Entry) tree.Object) {
	last := map[tree.ID]uint64{}
	for _, o := range removed {
		last[o.ID] = max(last[o.ID], o.Stamp)
	}
	for _, o := range removed {
		if e := c.Entry(o.ID); !b.isAdded[o.ID] && o.Stamp == last[o.ID] && (e == nil || !stateOf(e).Exists()) {
			b.isAdded[o.ID] = true
			b.append(o)
		}
	}
}

func (b *bundle) append(o tree.Object) {
	b.Objects = append(b.Objects, protocol.LostObject{Object: o})
	b.History.Stamp = max(b.History.Stamp, o.Stamp) // a listing can be ahead of the last state that was reported
}

// databaseOf returns the names that a SQLite database's files have, if a file at name is one of them.
func databaseOf(name tree.Link) []tree.Link {
	if main, isCompanion := sqliteset.MainName(name); isCompanion {
		name = main
	}
	names := protocol.DatabaseNames(name)
	return names[:]
}
