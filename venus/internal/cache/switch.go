package cache

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// Switch is the state of the hoard's move from one whole version to the next.
//
// Changes to the hoard are deferred. Package hoard picks a target, a stamp that the node
// has caught up to, and tries the switch in a transaction: BeginSwitch, new marks, Survey.
// If the cache lacks nothing, EndSwitch and the commit show the new version at once.
// Otherwise the transaction is dropped, and Prepare makes wants of what was lacking.
// Changes after the target wait for the next switch, so a busy tree still advances.
type Switch struct {
	// Objects counts the entries that take part, and Missing those of them that are wanted.
	Objects int64 `cbor:"1,keyasint,omitzero"`
	Missing int64 `cbor:"2,keyasint,omitzero"`
	// Latest is the stamp of the last change that was deferred.
	Latest uint64 `cbor:"3,keyasint,omitzero"`
	// Target is the stamp of the version that is being fetched, or 0.
	Target uint64 `cbor:"4,keyasint,omitzero"`
	// Shown is a stamp up to which no change is deferred any more.
	Shown uint64 `cbor:"5,keyasint,omitzero"`
	// IsOvertaken is set if a directory has changed since Target before it could be listed.
	IsOvertaken bool `cbor:"6,keyasint,omitzero"`
}

// IsPending reports whether there is a switch to make.
func (s Switch) IsPending() bool { return s.Objects > 0 }

// Marks are what the hoard says of an object.
type Marks struct {
	Rules    Rules `cbor:"1,keyasint,omitzero"`
	Priority int   `cbor:"2,keyasint,omitzero"`
}

// IsShadow reports whether the entry only holds the next version of another file.
func (e *Entry) IsShadow() bool { return !e.ShadowOf.IsZero() }

// IsUpcoming reports whether the switch has prepared for the entry.
func (e *Entry) IsUpcoming() bool { return e.Upcoming.Priority > 0 }

func (e *Entry) isSwitching() bool { return len(e.Deferred) > 0 || e.IsUpcoming() }

func shadowID(file tree.ID) tree.ID { return file.Derive("shadow") }

// Shadow returns the entry whose copy is the current version of a file, or nil.
func (c *Cache) Shadow(file *Entry) *Entry {
	shadow := c.Entry(shadowID(file.ID()))
	if shadow == nil || !shadow.Copy.Exists() || shadow.Copy.Content != file.View().Content {
		return nil
	}
	continues := shadow.Copy.Extends.IsZero() || file.IsStale() && file.Copy.Content == shadow.Copy.Extends
	// After a loss of power it may be torn, and the check would miss it once it has moved.
	if !continues || shadow.Copy.Blob <= c.Doubted() {
		return nil
	}
	return shadow
}

func (c *Cache) switchingEntries() (all []*Entry) {
	for key := range switching.Scan(c.tx, nil, nil) {
		if e := c.Entry(tree.ID(key)); e != nil {
			all = append(all, e)
		}
	}
	return all
}

// setUpcoming gives an entry the marks that it will have after the switch. Until then
// their priority counts too, so the entry is fetched and kept.
func (c *Cache) setUpcoming(e *Entry, marks Marks) {
	if e.Upcoming == marks {
		return
	}
	c.touch(e)
	if marks.Priority < e.Upcoming.Priority {
		c.Suspect(Suspect{Object: e.ID()})
	}
	e.Upcoming, e.Standing.Hoard = marks, max(e.Standing.Hoard, marks.Priority)
}

// CanTarget reports whether the deferred states are all those of one stamp, the cache's.
func (t Totals) CanTarget() bool { return t.Stamp >= t.Switch.Latest }

// DropTarget gives up the version that is being fetched, for a later one. The copies stay.
func (c *Cache) DropTarget() { c.Totals.Switch.Target, c.Totals.Switch.IsOvertaken = 0, false }

// BeginSwitch learns the deferred states up to target. The caller must then settle the
// marks, with a call of Index before each step.
func (c *Cache) BeginSwitch(target uint64) {
	c.Watch()
	c.DropTarget()
	c.Totals.Switch.Shown, c.wasHoarded = target, map[tree.ID]bool{}
	c.effects.HoardDirty = true
	var states []tree.Object
	for _, e := range c.switchingEntries() {
		if e.IsShadow() {
			continue
		}
		c.setUpcoming(e, Marks{})
		due, later := e.splitDeferred(target)
		c.setDeferred(e, later)
		// The removal of what has come back since would take the later state with it.
		if len(due) > 0 && (due[0].Exists() || len(later) == 0 || !later[0].Exists()) {
			states = append(states, due[0])
		}
	}
	c.learn(states)
}

// Plan is what a switch changes in the hoard.
type Plan struct {
	// IsReady is set if the cache lacks nothing of it.
	IsReady bool
	// IsOvertaken is set if it takes in an object that is known only as it was after the target.
	IsOvertaken bool

	target  uint64
	objects []planned
}

// planned is an object of the hoard's next version.
type planned struct {
	tree.Object
	marks Marks
	// isUncached is set for a file whose own copy is not that version, and isLacking
	// if no shadow has it either.
	isUncached, isLacking bool
}

// Survey describes the switch that BeginSwitch has begun, once the marks are right. It
// looks only at the entries that have changed since. It does not wait for a file whose
// copy could not be replaced anyway.
func (c *Cache) Survey(mayReplace func(*Cache, *Entry) bool) Plan {
	plan := Plan{IsReady: true, target: c.Totals.Switch.Shown}
	for _, id := range slices.SortedFunc(maps.Keys(c.wasHoarded), tree.ID.Compare) {
		e := c.Entry(id)
		if e == nil || e.IsShadow() || e.Standing.Hoard == 0 {
			continue
		}
		p := planned{Object: e.View(), marks: Marks{Rules: e.Rules, Priority: e.Standing.Hoard}}
		p.isUncached = e.IsWanted() && p.Kind == tree.File && mayReplace(c, e)
		p.isLacking = e.IsWanted() && p.Kind == tree.Dir || p.isUncached && c.Shadow(e) == nil
		plan.objects = append(plan.objects, p)
		plan.IsReady = plan.IsReady && !p.isLacking
		// Changes within a directory are not deferred until it has marks, even if its own are.
		stamp := e.Base.Stamp
		if p.Kind == tree.Dir {
			stamp = e.latest().Stamp
		}
		if e.Rules != "" && !c.wasHoarded[id] && stamp > plan.target {
			plan.IsOvertaken = true
		}
	}
	return plan
}

// Prepare makes wants of what a plan lacks. Nothing may have changed since its Survey,
// whose transaction was dropped.
func (c *Cache) Prepare(plan Plan) {
	c.Totals.Switch.Target, c.Totals.Switch.IsOvertaken = plan.target, false
	isPlanned := map[tree.ID]bool{}
	for _, p := range plan.objects {
		e := c.Entry(p.ID)
		// A copy of a deferred version must stay out of sight until the switch.
		if p.Kind == tree.File && (e.isHidden() || e.View().Content != p.Content) {
			if !p.isUncached {
				continue
			}
			e = c.castShadow(p)
		}
		c.setUpcoming(e, p.marks)
		isPlanned[e.ID()] = true
	}
	for _, e := range c.switchingEntries() {
		switch {
		case isPlanned[e.ID()]:
		case e.IsShadow():
			c.forget(e)
		default:
			c.setUpcoming(e, Marks{})
		}
	}
}

// castShadow returns the entry into which a file's next version is to be fetched.
func (c *Cache) castShadow(p planned) *Entry {
	shadow := c.obtain(shadowID(p.ID))
	c.setBase(shadow, hide(tree.Object{ID: shadow.ID(), Kind: tree.File, Content: p.Content, Mtime: p.Mtime}))
	shadow.ShadowOf = p.ID
	if p.isLacking && shadow.Copy.Content == p.Content {
		c.SetCopy(shadow, Copy{}) // Shadow has refused it
	}
	return shadow
}

// Shadowed returns the files whose current versions are in shadows.
func (c *Cache) Shadowed() (files []*Entry) {
	for _, e := range c.switchingEntries() {
		if file := c.Entry(e.ShadowOf); file != nil && file.View().Exists() && !file.IsCached() && c.Shadow(file) != nil {
			files = append(files, file)
		}
	}
	return files
}

// TakeShadow gives a file the copy of its shadow, which must be whole.
func (c *Cache) TakeShadow(file, shadow *Entry) {
	held := shadow.Copy
	held.Mtime = file.View().Mtime
	c.moveCopy(shadow, Copy{})
	c.SetCopy(file, held)
}

// EndSwitch drops the shadows, with the copies that no file has taken.
func (c *Cache) EndSwitch() {
	for _, e := range c.switchingEntries() {
		if e.IsShadow() {
			c.forget(e)
		}
	}
}

// recountSwitch follows the change of an entry.
func (c *Cache) recountSwitch(id tree.ID, was, now footprint) {
	s := &c.Totals.Switch
	s.Objects += count(now.isSwitching) - count(was.isSwitching)
	s.Missing += count(now.isMissing) - count(was.isMissing)
	if now.isSwitching && !was.isSwitching {
		switching.Put(c.tx, id[:], struct{}{})
	} else if was.isSwitching && !now.isSwitching {
		switching.Delete(c.tx, id[:])
		c.effects.HoardDirty = true
	}
	if was.isMissing && s.Missing == 0 {
		c.effects.HoardDirty = true
	}
	if _, isNoted := c.wasHoarded[id]; c.wasHoarded != nil && !isNoted {
		c.wasHoarded[id] = was.isHoarded
	}
}
