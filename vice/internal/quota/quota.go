// Package quota decides, for one pool of chunks on one member, how much may be uploaded
// before it is committed, and when a garbage collection is worth its time. It does no I/O.
//
// Uploads cannot be charged against the room that a volume has left, since they may
// replace its files. But no commit that fits brings more than the whole capacity. So all
// callers together may upload that much. Beyond it, one caller at a time has the turn, and
// may upload as much again. Otherwise callers that had each sent a part would wait for ever.
package quota

import (
	"time"

	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

const (
	// turnIdle ends the turn of a caller that has stopped uploading.
	turnIdle = 30 * time.Second
	// yieldFor is how long uploads that have given up room leave it to other volumes.
	yieldFor = 10 * time.Minute
	// StalledAfter is long enough for every node whose upload is refused to try again,
	// and so to ask about the chunks that it still wants.
	StalledAfter = 30 * time.Second
	// leastYield is the least that is worth taking from another volume's uploads.
	leastYield = 8 << 20
	// Slack is the garbage that is too little to be worth a collection.
	Slack = 16 << 20
)

// Reading is what is known of a pool at any time, without a collection.
type Reading struct {
	// Added counts the bytes that have been put since the member started.
	Added int64
	// Bytes and Capacity are the sums over the pool's writable volumes. A Capacity of 0 sets no bound.
	Bytes, Capacity int64
	// Free is the room on the member's disk.
	Free int64
}

// allowance is the most that one commit can need, with its indexes, or 0 for no bound.
func (r Reading) allowance() int64 {
	if r.Capacity == 0 {
		return 0
	}
	most := min(max(r.Capacity, r.Bytes), 1<<60)
	return most + most/64 + 1<<20
}

// Account is that of one pool. It is not safe for concurrent use.
type Account struct {
	// needed and pending are what the last collection left, and then is the Reading from before it.
	needed, pending int64
	then            Reading

	turn  turn
	yield yield
	stall stall
}

type turn struct {
	caller string
	bytes  int64
	ends   time.Time
}

// yield holds a pool's uploads at ceiling. It ends early once the disk has more room than they had.
type yield struct {
	ceiling, room int64
	ends          time.Time
}

// stall is a span of time in which uploads were refused, and little was added.
type stall struct {
	first, last time.Time
	added       int64
}

// Open returns the account of a pool that has yet to be collected.
func Open(r Reading) *Account { return &Account{then: Reading{Bytes: r.Bytes}} }

// Collected notes what a collection has left. before was read when it began.
func (a *Account) Collected(before Reading, needed, pending int64) {
	a.then, a.needed, a.pending = before, needed, pending
}

// Uncounted notes that a collection could not tell which chunks are committed. The account
// starts again, since it would otherwise refuse every upload for the sake of committed ones.
func (a *Account) Uncounted(before Reading) { a.then, a.pending = before, 0 }

// Pending returns the bytes of uncommitted uploads that the last collection left.
func (a *Account) Pending() int64 { return a.pending }

// load is at least the bytes of uncommitted uploads.
func (a *Account) load(r Reading) int64 { return a.pending + r.Added - a.then.Added }

// Admit refuses an upload with protocol.ErrNoSpace, or counts it. Until a collection has
// shown otherwise, it takes all that was put for uncommitted: collect before believing a refusal.
func (a *Account) Admit(caller string, bytes int64, r Reading, now time.Time) error {
	load, allowance := a.load(r), r.allowance()
	// A collection leaves a little less than the ceiling, which must not let the uploads go on.
	if a.isYielding(r, now) && load >= a.yield.ceiling*3/4 {
		return protocol.Errorf(protocol.ErrNoSpace, "Vice's disk is full, and this volume's uploads have made room for others; delete files or volumes, or enlarge the disk")
	}
	if allowance == 0 || load < allowance {
		return nil
	}
	if !now.Before(a.turn.ends) && !isExcess(load, allowance) {
		a.turn = turn{caller: caller, ends: now.Add(turnIdle)}
	}
	if !now.Before(a.turn.ends) || a.turn.caller != caller || a.turn.bytes >= allowance {
		return protocol.Errorf(protocol.ErrNoSpace, "the volume is full: uploads that are not committed yet take %s, and its capacity is %s",
			humanize.IBytes(uint64(load)), humanize.IBytes(uint64(r.Capacity)))
	}
	a.turn.bytes += bytes
	a.turn.ends = now.Add(turnIdle)
	return nil
}

// isExcess reports whether earlier turns have left too much for another to begin.
func isExcess(load, allowance int64) bool { return load > allowance+allowance/2 }

// Committed ends the turn of a caller whose batch has been decided.
func (a *Account) Committed(caller string) {
	if a.turn.caller == caller {
		a.turn = turn{}
	}
}

// Refused notes that an upload has found no room, in the quota or on the disk.
func (a *Account) Refused(added int64, now time.Time) {
	progress := int64(4 << 20)
	if now.Before(a.turn.ends) { // the others are meant to wait for that caller, however slow its link
		progress = 1
	}
	if a.stall.first.IsZero() || added-a.stall.added >= progress {
		a.stall = stall{first: now, added: added}
	}
	a.stall.last = now
}

// IsStalled reports whether uploads have been refused for so long that whatever nobody has
// asked about within StalledAfter is abandoned.
func (a *Account) IsStalled(now time.Time) bool {
	return a.stall.last.Sub(a.stall.first) >= StalledAfter && now.Sub(a.stall.last) < StalledAfter
}

// IsCrowded reports whether the last collection left so much that callers take turns.
func (a *Account) IsCrowded(r Reading) bool { return r.allowance() > 0 && a.pending >= r.allowance() }

// Keeps returns how much of the uncommitted uploads that a collection has found is to stay.
func (a *Account) Keeps(pending int64, r Reading, now time.Time) int64 {
	if a.isYielding(r, now) {
		pending = min(pending, a.yield.ceiling)
	}
	if allowance := r.allowance(); allowance > 0 && isExcess(pending, allowance) && !now.Before(a.turn.ends) {
		return allowance
	}
	return pending
}

func (a *Account) isYielding(r Reading, now time.Time) bool {
	return now.Before(a.yield.ends) && r.Free+a.load(r) < a.yield.room+Slack
}

// YieldTo halves the pool's uncommitted uploads in favour of a pool that has met a full disk,
// and reports whether it has. The larger upload gives way. It then goes on giving way, so
// that one of the two can finish.
func (a *Account) YieldTo(needy *Account, r Reading, now time.Time) bool {
	if a.pending < leastYield || a.pending <= needy.pending && !a.isYielding(r, now) {
		return false
	}
	a.yield = yield{ceiling: a.pending / 2, room: max(a.yield.roomAt(now), r.Free+a.pending), ends: now.Add(yieldFor)}
	return true
}

func (y yield) roomAt(now time.Time) int64 {
	if now.Before(y.ends) {
		return y.room
	}
	return 0
}

// IsDue reports whether the pool may have gained enough garbage for a collection: half of
// its other data, or Slack if room is short. So collections cost in proportion to the changes.
func (a *Account) IsDue(r Reading, isShort bool) bool {
	garbage := (r.Added - a.then.Added) - (r.Bytes - a.then.Bytes)
	if isShort {
		return garbage >= Slack
	}
	return garbage >= max(Slack, (a.needed+a.pending)/2)
}
