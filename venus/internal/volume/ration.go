package volume

import (
	"cmp"
	"context"
	"time"

	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

const (
	// A parcel is bulk if it would take the link this many seconds, within the bounds.
	bulkSeconds = 8
	leastBulk   = 64 << 10
	// leastRecords is the smallest size at which a batch ends.
	leastRecords = 256
)

// ration is how the outbox suits its rounds to the link.
type ration struct {
	// rate is what the link carries up, in bytes a second, or 0 if unknown.
	rate int64
	// ageing is how long updates wait for others that may cancel them. Those that
	// were first logged up to ripe have waited, and marks say when later ones will have.
	ageing time.Duration
	ripe   changelog.Seq
	marks  []mark
}

// mark is where the log ended at some time.
type mark struct {
	at  time.Time
	end changelog.Seq
}

// bulkAbove is the size from which a parcel goes in the background, and later
// changes overtake it.
func (r *ration) bulkAbove() int64 {
	if r.rate == 0 {
		return bulkAbove
	}
	return min(max(r.rate*bulkSeconds, leastBulk), bulkAbove)
}

// bytes bounds the other parcels of a shipment, which are read into memory.
func (r *ration) bytes() int64 { return r.bulkAbove() * 3 / 2 }

// records is the size at which a batch ends, if it can. A batch is sent again whole.
func (r *ration) records() int { return int(min(max(r.bulkAbove()/256, leastRecords), BatchRecords)) }

// Suit tells the outbox what the link carries up, in bytes a second or 0 if that is
// unknown, and how long updates are to age. Call it a few times a second.
func (v *Volume) Suit(now time.Time, rate int64, ageing time.Duration) {
	v.meta.Lock()
	defer v.meta.Unlock()
	r := &v.outbox.ration
	before := r.bulkAbove()
	if r.rate = rate; r.bulkAbove() < before && v.outbox.isOverloaded() {
		v.Overloaded.Raise()
	}
	wasAgeing, ripe := v.isAgeing(), r.ripe
	if r.ageing = ageing; v.meta.Extent().Last > r.ripe && (len(r.marks) == 0 || r.marks[len(r.marks)-1].end < v.meta.Extent().Last) {
		r.marks = append(r.marks, mark{now, v.meta.Extent().Last})
	}
	for ; len(r.marks) > 0 && now.Sub(r.marks[0].at) >= ageing; r.marks = r.marks[1:] {
		r.ripe = max(r.ripe, r.marks[0].end)
	}
	if wasAgeing && r.ripe > ripe {
		v.wake()
	}
}

// isOverloaded reports whether what is being shipped in the foreground was picked
// for a much faster link.
func (o *outbox) isOverloaded() bool {
	var bytes int64
	for id, file := range o.files {
		if o.isOnItsWay(id) && file.parcel.bulkAbove > 4*o.ration.bulkAbove() {
			bytes += file.parcel.size / int64(len(file.parcel.files))
		}
	}
	return bytes > 2*o.ration.bulkAbove()
}

// Ripen ends the ageing of the updates so far, for a program is waiting for them.
func (v *Volume) Ripen() {
	v.meta.Lock()
	defer v.meta.Unlock()
	if v.isAgeing() {
		v.outbox.ration.ripe = v.meta.Extent().Last
		v.wake()
	}
}

// isAgeing reports whether any update may be too young to send. The caller holds the lock.
func (v *Volume) isAgeing() bool {
	return v.outbox.ration.ageing > 0 && v.outbox.ration.ripe < v.meta.Extent().Last && v.meta.Extent().Count > 0
}

// findHorizon returns the position of the last record that is due. A record that
// has taken an old one's place is as old, and those before it go too, to keep the order.
func (v *Volume) findHorizon() (horizon changelog.Seq, err error) {
	v.meta.RLock()
	ripe, ageing := v.outbox.ration.ripe, v.outbox.ration.ageing
	v.meta.RUnlock()
	if ageing == 0 {
		return ^changelog.Seq(0), nil
	}
	horizon = ripe
	err = v.scan(ripe+1, func(_ *cache.Cache, entry changelog.Entry) bool {
		if entry.Origin <= ripe {
			horizon = entry.Seq
		}
		return true
	})
	return horizon, err
}

const (
	// assumedRate stands in for a rate that is not known yet.
	assumedRate = 1 << 20
	// longestPause bounds the wait of one write.
	longestPause = time.Second
)

// pressure is 0 until unsent data takes half the room that it can have. It is 1 at
// three quarters, and grows without bound. It is also 0 if nothing is draining.
func (v *Volume) pressure() float64 {
	unsent := v.Usage().UnsentBytes
	if unsent == 0 || !v.IsDraining() {
		return 0
	}
	room := max(v.config.Space.Report().Room, 1)
	return max(float64(unsent-room)/float64(2*room), 0)
}

// slowDown holds a writer of bytes back, so that at a pressure of 1 it goes at the
// link's rate. It then meets no full cache, where each write would wait for a whole file.
func (v *Volume) slowDown(ctx context.Context, bytes int64) {
	pressure := v.pressure()
	if pressure == 0 {
		return
	}
	v.Urge()
	v.meta.RLock()
	rate := cmp.Or(v.outbox.ration.rate, assumedRate)
	v.meta.RUnlock()
	select {
	case <-time.After(time.Duration(min(pressure*float64(bytes)/float64(rate), longestPause.Seconds()) * float64(time.Second))):
	case <-ctx.Done():
	}
}
