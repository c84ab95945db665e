package upload

import (
	"time"

	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

const (
	// A file is bulk if it would take the link bulkSeconds, within these bounds.
	bulkSeconds         = 8
	leastBulk, mostBulk = 64 << 10, 8 << 20
	// An epoch ends at the first mark after this many records, on the worst link and on a
	// good one. With the records up to that mark, mostRecords usually fit in what Vice takes
	// of a request without a round trip for its consent.
	leastRecords, mostRecords = 256, 1280
)

// sendLimits suit the epochs to the link.
type sendLimits struct {
	// rate is what the link carries up, in bytes a second, or 0 if that is unknown.
	rate int64
}

// bulkAbove is the size from which a file is uploaded by itself, behind more urgent traffic.
func (l sendLimits) bulkAbove() int64 {
	if l.rate == 0 {
		return mostBulk
	}
	return min(max(l.rate*bulkSeconds, leastBulk), mostBulk)
}

func (l sendLimits) isBulk(file *outgoing) bool {
	return file.seq != 0 && file.version.Unsent > l.bulkAbove()
}

// bytes and records are the sizes at which an epoch ends, if it can.
func (l sendLimits) bytes() int64 { return l.bulkAbove() * 3 / 2 }
func (l sendLimits) records() int { return int(min(max(l.bulkAbove()/256, leastRecords), mostRecords)) }

// ageing keeps updates back on a weak link, so that later ones may cancel them.
type ageing struct {
	// wait is for how long, and 0 on a good link.
	wait time.Duration
	// The updates that were first logged up to due have waited, and stamps say when later ones will have.
	due    changelog.Seq
	stamps []logStamp
}

// logStamp is where the log ended at some time.
type logStamp struct {
	at  time.Time
	end changelog.Seq
}

// advance notes where the log ends now, and reports whether that is news.
func (a *ageing) advance(now time.Time, end changelog.Seq) (hasGrown bool) {
	hasGrown = end > a.due && (len(a.stamps) == 0 || a.stamps[len(a.stamps)-1].end < end)
	if hasGrown {
		a.stamps = append(a.stamps, logStamp{now, end})
	}
	for ; len(a.stamps) > 0 && now.Sub(a.stamps[0].at) >= a.wait; a.stamps = a.stamps[1:] {
		a.due = max(a.due, a.stamps[0].end)
	}
	return hasGrown
}

// isAgeing reports whether any update may be too young to send. The caller holds the lock.
func (o *Outbox) isAgeing() bool {
	return o.ageing.wait > 0 && o.ageing.due < o.extent.Last && o.extent.Count > 0
}

// SetLinkRate says what the link carries up, in bytes a second or 0 if that is unknown,
// and how long updates are to age. Call it a few times a second.
func (o *Outbox) SetLinkRate(now time.Time, rate int64, wait time.Duration) {
	o.meta.Lock()
	defer o.meta.Unlock()
	before := o.limits
	o.limits.rate = rate
	if o.limits.bulkAbove() < before.bulkAbove() && o.isOverloaded() {
		o.slowed.Raise()
	}

	wasAgeing, due := o.isAgeing(), o.ageing.due
	o.ageing.wait = wait
	if o.ageing.advance(now, o.extent.Last) && wait > 0 {
		o.markEnd()
	}
	if wasAgeing && (o.ageing.due > due || wait == 0) {
		o.Wake()
	}
}

// LinkRate returns the rate that SetLinkRate was last given.
func (o *Outbox) LinkRate() int64 {
	o.meta.RLock()
	defer o.meta.RUnlock()
	return o.limits.rate
}

// isOverloaded reports whether the epochs that others wait for were cut for a much faster link.
func (o *Outbox) isOverloaded() bool {
	var bytes int64
	for _, e := range o.epochs {
		if !e.isBulk && e.limits.bulkAbove() > 4*o.limits.bulkAbove() {
			bytes += e.unsent()
		}
	}
	return bytes > 2*o.limits.bulkAbove()
}

// SendNow ends the ageing of the updates so far, for a program is waiting for them.
func (o *Outbox) SendNow() {
	o.meta.Lock()
	defer o.meta.Unlock()
	if o.isAgeing() {
		o.ageing.due = o.extent.Last
		o.markEnd()
		o.Wake()
	}
}

// markEnd lets the updates so far go without the younger ones that follow.
func (o *Outbox) markEnd() {
	_ = o.meta.Update(func(c *cache.Cache) error { // without the mark, the younger ones go too
		c.Log.MarkEnd()
		return nil
	})
}
