package cache

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Another node's change to the hoard is deferred: the entry keeps its base, and stores
// the new state beside it until the switch. See switch.go.
const (
	switching kv.Table[struct{}]  = 'h' // by object: the entries that take part in the switch
	consulted kv.Table[tree.Link] = 'b' // by name: those through which the hoard's paths lead
)

// hidden is a directory that has no entry, so that no program can reach what is in it.
// It holds the shadows, and the parked objects: those whose first state is deferred.
var hidden = tree.ID{15: 2}

// hide returns o with a name in the hidden directory, and no other.
func hide(o tree.Object) tree.Object {
	o.Links = []tree.Link{{Dir: hidden, Name: o.ID.String()}}
	return o
}

func (e *Entry) isHidden() bool { return len(e.Base.Links) > 0 && e.Base.Links[0].Dir == hidden }

// latest returns the newest state that Vice has told of.
func (e *Entry) latest() tree.Object {
	if len(e.Deferred) > 0 {
		return e.Deferred[len(e.Deferred)-1]
	}
	return e.Base
}

// splitDeferred returns the deferred state that the object had at stamp, if any, and
// the later ones.
func (e *Entry) splitDeferred(stamp uint64) (due, later []tree.Object) {
	n := 0
	for n < len(e.Deferred) && e.Deferred[n].Stamp <= stamp {
		n++
	}
	return e.Deferred[max(0, n-1):n], e.Deferred[n:]
}

// receive takes in states from Vice. It defers those that concern the hoard.
func (c *Cache) receive(objects []tree.Object) {
	var now []tree.Object
	for _, o := range objects {
		e := c.Entry(o.ID)
		if c.mustDefer(e, o) {
			c.postpone(o)
			continue
		}
		if e != nil {
			c.setDeferred(e, nil)
		}
		now = append(now, o)
	}
	c.learn(now)
}

// mustDefer reports whether o has to wait for the switch. e is nil for an unknown object.
func (c *Cache) mustDefer(e *Entry, o tree.Object) bool {
	if !c.Totals.IsHoarding && !c.Totals.Switch.IsPending() {
		return false
	}
	if e == nil {
		return slices.ContainsFunc(o.Links, c.isHoardedName)
	}
	keepsItsPlace := e.Base.Kind == tree.Dir && slices.Equal(e.Base.Links, o.Links)
	switch due, _ := e.splitDeferred(c.Totals.Switch.Target); {
	case c.mayBeOwn(e, o):
		return false
	case e.isHidden() && !o.Exists() && len(due) == 0: // no version of the hoard will have it
		return false
	case len(e.Deferred) > 0:
		return true
	case o.Stamp == e.Base.Stamp && slices.Equal(e.Base.Links, o.Links):
		return false
	case keepsItsPlace && !e.hasRules(): // it is at most on the way to the hoard
		return false
	}
	return e.Standing.Hoard > 0 || slices.ContainsFunc(e.Base.Links, c.isHoardedName) || slices.ContainsFunc(o.Links, c.isHoardedName)
}

// mayBeOwn reports whether o may be the result of this node's log. Such a state must be
// the base by the time that the local state goes.
func (c *Cache) mayBeOwn(e *Entry, o tree.Object) bool {
	if e.Local == nil {
		return false
	}
	ledger := c.Log.Ledger(o.ID)
	// To write in a directory does not move it. Another node has, perhaps to replace a whole tree.
	isMovedByOthers := e.Base.Kind == tree.Dir && e.Base.Exists() && ledger.Namings == 0 && !slices.Equal(e.Base.Links, o.Links)
	return ledger.Mentions > 0 && !isMovedByOthers
}

func (e *Entry) hasRules() bool { return e.Rules != "" || e.Upcoming.Rules != "" }

// isHoardedName reports whether the hoard, or its next version, depends on what has a name.
func (c *Cache) isHoardedName(link tree.Link) bool {
	dir := c.Entry(link.Dir)
	if dir == nil || !dir.Listed || dir.Standing.Hoard == 0 {
		return false
	}
	if dir.hasRules() {
		return true
	}
	_, isConsulted := consulted.Get(c.tx, nameKey(link))
	return isConsulted
}

// postpone adds o to the deferred states of its object. At most two are needed: the one
// that the switch is heading for, and the latest.
func (c *Cache) postpone(o tree.Object) {
	e := c.Entry(o.ID)
	if e == nil {
		e = c.obtain(o.ID)
		c.setBase(e, hide(o))
	}
	s, stamp := &c.Totals.Switch, max(o.Stamp, 1) // validation gives none for what Vice has forgotten
	due, _ := e.splitDeferred(min(s.Target, stamp-1))
	c.setDeferred(e, slices.Concat(due, []tree.Object{o}))
	s.Latest, s.Shown = max(s.Latest, stamp), min(s.Shown, stamp-1)
	c.effects.HoardDirty = true
}

func (c *Cache) setDeferred(e *Entry, states []tree.Object) {
	if len(e.Deferred)+len(states) > 0 {
		c.touch(e)
		e.Deferred = append([]tree.Object(nil), states...)
	}
}

// Expedite learns an object's latest state now, though it was deferred. So it does for
// the parked directories that the object would otherwise be hidden in.
func (c *Cache) Expedite(id tree.ID) {
	e := c.Entry(id)
	if e == nil || !c.Totals.Switch.IsPending() && len(e.Deferred) == 0 {
		return
	}
	c.expedite(e)
	for depth := 0; e != nil && len(e.Base.Links) > 0 && depth < tree.MaxDepth; depth++ {
		if e = c.Entry(e.Base.Links[0].Dir); e != nil && e.isHidden() {
			c.expedite(e)
		}
	}
}

func (c *Cache) expedite(e *Entry) {
	if len(e.Deferred) > 0 {
		o := e.latest()
		c.setDeferred(e, nil)
		c.learn([]tree.Object{o})
	}
}

// expediteSettled learns the deferred states of the objects that this node has changed
// and the log is done with. Vice sends nothing for a change that another node has made
// too, such as a removal, and programs must not see it undone until the switch.
func (c *Cache) expediteSettled(ids []tree.ID) {
	if !c.Totals.Switch.IsPending() {
		return
	}
	for _, id := range ids {
		e := c.Entry(id)
		if e == nil || e.Local == nil || c.Log.Ledger(id).Mentions > 0 {
			continue
		}
		if e.Base.Kind != tree.Dir || !slices.Equal(e.Local.Links, e.Base.Links) {
			c.expedite(e)
		}
	}
}

// Consult stores the names through which the hoard's paths lead. Those of the next
// version stay for as long as the switch has a target.
func (c *Cache) Consult(links map[tree.Link]bool) {
	isStored := map[tree.Link]bool{}
	for key, link := range consulted.Scan(c.tx, nil, nil) {
		isStored[link] = true
		if !links[link] && c.Totals.Switch.Target == 0 {
			consulted.Delete(c.tx, key)
		}
	}
	for link := range links {
		if !isStored[link] {
			consulted.Put(c.tx, nameKey(link), link)
		}
	}
}
