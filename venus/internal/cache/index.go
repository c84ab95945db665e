package cache

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// footprint is what the tables of shelves.go, hoarded.go and deferred.go hold of an entry.
type footprint struct {
	isKnown, isListed, isHoardedLink  bool
	isHoarded, isSwitching, isMissing bool

	links []tree.Link
	slot  slot
	want  Want
	rules Rules
	tally hoardspec.Tally
	// growth is its part of Totals.Growth.
	growth int64
	// held and isUncached are for databases.go.
	held       Copy
	isUncached bool
}

func footprintOf(e *Entry) footprint {
	if e == nil || e.Local == nil && !e.Base.Exists() {
		return footprint{}
	}
	o := e.View()
	return footprint{
		isKnown: true, isListed: e.Listed, isHoardedLink: o.Kind == tree.Symlink && o.Exists() && e.Rules != "",
		isHoarded: e.Standing.Hoard > 0, isSwitching: e.isSwitching(), isMissing: e.IsUpcoming() && e.IsWanted(),
		links: o.Links, slot: slotOf(e), want: wantOf(e), rules: e.Rules, tally: tallyOf(e), growth: e.growth(),
		held: e.Copy, isUncached: e.isUncached(),
	}
}

// reindex brings those tables up to date with the changed entries.
func (c *Cache) reindex(changed []tree.ID) {
	stocks, sums := map[shelf]stock{}, map[Rules]hoardspec.Tally{}
	for _, id := range changed {
		was, now := c.dirty[id], footprintOf(c.entries[id])
		c.Totals.Objects += count(now.isKnown) - count(was.isKnown)
		c.Totals.Growth += now.growth - was.growth
		c.reshelve(id, was.slot, now.slot, stocks)
		c.rewant(id, was.want, now.want)
		c.recountSwitch(id, was, now)
		if was.rules != now.rules || was.tally != now.tally {
			sums[was.rules] = sums[was.rules].Plus(was.tally, -1)
			sums[now.rules] = sums[now.rules].Plus(now.tally, +1)
		}
		if now.isHoardedLink && !was.isHoardedLink {
			hoardedLinks.Put(c.tx, id[:], struct{}{})
		} else if was.isHoardedLink && !now.isHoardedLink {
			hoardedLinks.Delete(c.tx, id[:])
		}
		if c.isSuspect(was, now) {
			c.Suspect(Suspect{Object: id, IsDeep: true, IsMoved: true})
		}
	}
	if !c.Totals.Switch.IsPending() {
		c.DropTarget()
	}
	c.restock(stocks)
	for rules, change := range sums {
		if change == (hoardspec.Tally{}) {
			continue
		}
		if old, _ := tallies.Get(c.tx, []byte(rules)); old.Plus(change, 1) == (hoardspec.Tally{}) {
			tallies.Delete(c.tx, []byte(rules))
		} else {
			tallies.Put(c.tx, []byte(rules), old.Plus(change, 1))
		}
	}
}

func count(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

func (c *Cache) rewant(id tree.ID, was, now Want) {
	if was == now {
		return
	}
	if was != (Want{}) {
		wants.Delete(c.tx, was.key())
		c.Totals.Wants--
	}
	if now != (Want{}) {
		wants.Put(c.tx, now.key(), id)
		c.Totals.Wants++
		c.effects.HoardDirty = true
	}
}

func (c *Cache) isSuspect(was, now footprint) bool {
	if !c.Totals.IsHoarding && was.rules == "" || was.isListed == now.isListed && slices.Equal(was.links, now.links) {
		return false
	}
	if was.isKnown || now.isListed || len(now.links) != 1 {
		return true
	}
	// A directory that has just been listed is a suspect, which covers its new entries.
	dir := now.links[0].Dir
	before, isChanged := c.dirty[dir]
	return !isChanged || before.isListed || !footprintOf(c.entries[dir]).isListed
}
