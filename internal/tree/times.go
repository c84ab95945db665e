package tree

import (
	"math"
	"time"
)

// After returns t, or else the first time that is later than earlier.
func After(earlier, t int64) int64 { return max(t, min(earlier, math.MaxInt64-1)+1) }

// MtimeAt returns the modification time that o gets from a change that is dated t.
//
// That is t, as on a local disk, unless o has changed since t: the update was long on its
// way, or a clock is wrong. Then the time moves on from where it is, and never goes back.
func (o Object) MtimeAt(t int64) int64 {
	if t < o.Ctime {
		return After(o.Mtime, t)
	}
	return t
}

// Changed returns o after a change of its attributes or names that is dated t.
func (o Object) Changed(t int64) Object {
	if t < o.Ctime {
		t = After(o.Ctime, t)
	}
	o.Ctime = t
	return o
}

// modified returns o after a change of its contents or entries that is dated t.
func (o Object) modified(t int64) Object {
	mtime := o.MtimeAt(t)
	if o.Mtime <= o.Ctime { // or else a program has chosen a time in the future
		t = mtime
	}
	o.Mtime, o.Ctime = mtime, max(o.Ctime, t)
	return o
}

// IsTouch reports whether r sets the modification time to the present, and not to a time
// that a program has chosen.
func (r Record) IsTouch() bool {
	const slack = int64(20 * time.Millisecond) // between two readings of the clock in one call
	return r.Op == OpSet && r.Attribute == Mtime && r.Value.Number <= r.Time && r.Value.Number > r.Time-slack
}
