package cache

import "github.com/kubecoda/kubecoda/internal/tree"

// Times are an object's times that must not go back on this node although Vice never gets
// them: the records that set them were cancelled, or changed nothing at Vice. Zero is none.
//
// Only a directory has an Mtime here. A file's belongs to a version, so Vice looks after it.
type Times struct {
	Mtime int64 `cbor:"1,keyasint,omitzero"`
	Ctime int64 `cbor:"2,keyasint,omitzero"`
}

// over returns o with the times that t has.
func (t Times) over(o tree.Object) tree.Object {
	if t.Mtime != 0 {
		o.Mtime = t.Mtime
	}
	if t.Ctime != 0 {
		o.Ctime = t.Ctime
	}
	return o
}

// keepTimes makes the base show no earlier times than shown has. The entry has been touched.
func (e *Entry) keepTimes(shown tree.Object) {
	e.Shown = Times{}
	if shown.Ctime > e.Base.Ctime {
		e.Shown.Ctime = shown.Ctime
	}
	if shown.Kind == tree.Dir && shown.Mtime > e.Base.Mtime {
		e.Shown.Mtime = shown.Mtime
	}
}

// replaceBase is setBase that lets no time go back, unless a program has set it back.
func (c *Cache) replaceBase(e *Entry, base tree.Object) {
	old, shown := e.Base, e.Shown.over(e.Base)
	c.rememberReplaced(e, base)
	c.setBase(e, base)
	if !old.Exists() || !base.Exists() {
		e.Shown = Times{}
		return
	}
	switch {
	case base.Mtime < old.Mtime: // which Vice does only when it is told to
		shown.Mtime = base.Mtime
		if e.Local != nil && base.Kind == tree.Dir && !c.changesMtime(e.ID()) {
			local := *e.Local
			local.Mtime = base.Mtime
			c.setLocal(e, &local)
		}
	case base.Mtime > old.Mtime: // programs must see that it has changed
		shown.Mtime, shown.Ctime = tree.After(shown.Mtime, base.Mtime), tree.After(shown.Ctime, base.Ctime)
	}
	e.keepTimes(shown)
}

// changesMtime reports whether the log gives a directory a modification time.
func (c *Cache) changesMtime(dir tree.ID) bool {
	ledger := c.Log.Ledger(dir)
	return ledger.AsParent > 0 || ledger.Sets[tree.Mtime] != 0
}
