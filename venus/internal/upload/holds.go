package upload

import (
	"fmt"
	"maps"
	"math"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// How long a file waits before it is tried again, if nothing changes.
const (
	// changedRetry is for one that has changed while it was being read.
	changedRetry = 100 * time.Millisecond
	// failedRetry is for one that could not be read, or that Vice has refused.
	failedRetry = 10 * time.Second
	// fullRetry is for one that the volume has no room for.
	fullRetry = time.Minute
)

// hold keeps a file back until the time is up, or the volume's outlook improves. In an
// ordered volume the rest of the log waits with it.
type hold struct {
	until time.Time
	// reason is for people, and empty if the matter is passing.
	reason string
	// isDamaged is set if the file cannot be read. Waiting may never mend that, so what
	// does not depend on the file goes without it, whatever the volume's ordering.
	isDamaged bool
}

func holdFor(delay time.Duration, reason string) hold {
	return hold{until: time.Now().Add(delay), reason: reason}
}

// liftHolds needs the lock held.
func (o *Outbox) liftHolds(lift func(hold) bool) {
	before := len(o.holds)
	maps.DeleteFunc(o.holds, func(_ tree.ID, h hold) bool { return lift(h) })
	if len(o.holds) < before {
		o.Wake()
	}
}

// hasHold reports whether any hold matches. The caller holds the lock.
func (o *Outbox) hasHold(matches func(hold) bool) bool {
	for _, h := range o.holds {
		if matches(h) {
			return true
		}
	}
	return false
}

// outlook is what decides whether Vice can take the log.
type outlook struct {
	// room is what the volume may grow by, and growth what the whole log would add to it.
	room, growth int64
	isReadOnly   bool
	ordering     protocol.Ordering
}

func outlookOf(totals *cache.Totals) outlook {
	state := totals.Volume
	now := outlook{room: math.MaxInt64 / 2, isReadOnly: state.ReadOnly, ordering: state.Settings.Ordering}
	if state.Settings.Capacity > 0 {
		now.room, now.growth = state.Settings.Capacity-state.Bytes, totals.Growth
	}
	return now
}

func (o outlook) isBetterThan(before outlook) bool {
	return o.room > before.room || o.growth < before.growth || before.isReadOnly && !o.isReadOnly || o.ordering != before.ordering
}

// admits reports whether Vice would take an epoch with the given net growth.
func (o outlook) admits(growth int64) bool { return growth <= max(o.room, 0) }

func (o outlook) isOrdered() bool { return o.ordering != protocol.Independent }

func fullReason(state protocol.Volume, growth int64) string {
	return fmt.Sprintf("the volume is full: it needs %s more and holds %s of %s",
		humanize.IBytes(uint64(growth)), humanize.IBytes(uint64(state.Bytes)), humanize.IBytes(uint64(state.Settings.Capacity)))
}
