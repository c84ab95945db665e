package cache

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// reviewWatched decides whether file callbacks must name e. A callback on a
// directory covers its entries, so those are the listed directories, and what
// has moved out of them all.
func (c *Cache) reviewWatched(e *Entry) {
	covered := slices.ContainsFunc(e.Base.Links, func(link tree.Link) bool {
		dir := c.Entry(link.Dir)
		return dir != nil && dir.Listed || link.Dir == hidden
	})
	// A directory that others have removed, and that is still in use here, may come back anywhere.
	mayReturn := e.Listed && e.Local != nil && e.Base.Stamp > 0
	want := e.Base.Exists() && (e.Listed || !covered) || mayReturn
	if id := e.ID(); want && !e.Watched {
		watched.Put(c.tx, id[:], struct{}{})
		c.Totals.Watched++
		c.effects.Grown = true
	} else if !want && e.Watched {
		watched.Delete(c.tx, id[:])
		c.Totals.Watched--
	}
	e.Watched = want
}

// Watched returns the objects that file callbacks must name.
func (c *Cache) Watched() (ids []tree.ID) {
	for key := range watched.Scan(c.tx, nil, nil) {
		ids = append(ids, tree.ID(key))
	}
	return ids
}

// SetStamp notes that Vice's changes have been learnt up to stamp.
func (c *Cache) SetStamp(stamp uint64) {
	couldTarget := c.Totals.CanTarget()
	c.Totals.Stamp = stamp
	if !couldTarget && c.Totals.CanTarget() {
		c.effects.HoardDirty = true
	}
	if stamp >= c.Totals.Volume.Stamp || stamp < c.Totals.CaughtUp {
		c.Totals.CaughtUp = stamp
	}
}

// BeginValidation says that the cache is about to be compared with Vice's objects, as of
// stamp or later. The hoard does not switch until that is over.
func (c *Cache) BeginValidation(stamp uint64) {
	c.Unstage(nil)
	c.DropTarget()
	c.Totals.Switch.Latest = max(c.Totals.Switch.Latest, stamp)
}

// Versions returns the versions of up to limit bases, in order of ID, after the
// given one. That includes objects made here: Vice may have them by now.
func (c *Cache) Versions(after tree.ID, limit int) (versions []protocol.Version) {
	for _, e := range entries.Scan(c.tx, nil, append(after[:], 0)) {
		if e.IsShadow() {
			continue
		}
		version := protocol.Version{Object: e.ID(), Stamp: e.Base.Stamp}
		// A directory's base can be ahead of its entries, as when its parent has been listed.
		if e.Listed && version.Stamp > max(e.ListedAt, c.Totals.CaughtUp) {
			version.Stamp = 0
		}
		// Vice may have gone back to the base, and a parked object may be gone.
		if len(e.Deferred) > 0 {
			version.Stamp = 0
		}
		if fork := c.Totals.Fork; fork.IsUnvalidated && e.Base.Stamp >= fork.Stamp {
			version.Stamp = 0
		}
		if versions = append(versions, version); len(versions) == limit {
			break
		}
	}
	return versions
}

// Correct takes in objects that validation has found to differ, also if they are
// older than what it has: Vice may have lost commits. It returns the directories
// that must be listed again; they differ until then.
func (c *Cache) Correct(changed []tree.Object) (relist []tree.ID) {
	var news []tree.Object
	for _, o := range changed {
		switch e := c.Entry(o.ID); {
		case e == nil:
		case e.Listed && o.Exists():
			c.touch(e)
			e.Base.Stamp = 0
			if len(e.Deferred) > 0 {
				c.postpone(o)
			}
			relist = append(relist, o.ID)
		default:
			news = append(news, o)
		}
	}
	c.receive(news)
	return relist
}
