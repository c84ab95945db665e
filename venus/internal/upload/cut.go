package upload

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

const (
	// scanStep is the number of entries that are read in one hold of the lock.
	scanStep = 256
	// epochsAhead is how many epochs of a long log are on their way at a time. The later
	// ones keep the link busy while the first is committed.
	epochsAhead = 6

	// A database with a hot journal is sound, but a node that opens it rolls it back, and so
	// writes it. A cut therefore waits for the transaction to end, unless that has stalled.
	transactionPatience = 10 * time.Second
	transactionPoll     = time.Millisecond
)

// What the log may be waiting for when no epoch can be cut.
const (
	awaitsAge         = "its changes to age, as the link is weak"
	awaitsCommand     = "the command that coda atomically is running"
	awaitsDraft       = "a program to close or sync a new file"
	awaitsTransaction = "SQLite to end a transaction"
)

// Cut claims the next entries of the log, up to a cut, and returns their epochs. That is
// one epoch, or none if nothing can go now. In a volume whose files are independent it
// may be followed by a bulk epoch. Each must be uploaded and committed, or abandoned.
func (o *Outbox) Cut(ctx context.Context) ([]*Epoch, error) {
	changed := o.changed.Next()
	k := &cutter{Outbox: o, taken: &Epoch{}, pinned: map[tree.ID]*outgoing{}, growth: map[tree.ID]int64{}, late: map[tree.ID]bool{}}
	for {
		o.meta.Lock()
		err := k.advance()
		if err == nil {
			err = ctx.Err()
		}
		if err != nil || k.isOver {
			defer o.meta.Unlock()
			return k.finish(changed, err)
		}
		o.meta.Unlock()
		if k.isWaiting {
			time.Sleep(transactionPoll)
		}
	}
}

// cutter finds one cut. It reads the log a step at a time, and lets programs work in between.
// What it has claimed stays as it is, so their updates only move the end of the log.
type cutter struct {
	*Outbox
	taken *Epoch
	// pinned holds the files of taken, and growth what its entries add to each file.
	pinned map[tree.ID]*outgoing
	growth map[tree.ID]int64
	// unsentBytes and netGrowth are the sums of those.
	unsentBytes, netGrowth int64
	// withheld are the positions of the entries that were passed over as those of new drafts.
	withheld []changelog.Seq
	// late are the files that are held back. Their entries are taken, but cannot go.
	late map[tree.ID]bool
	// reach is the last position that must be in the same epoch as an entry that was taken.
	reach changelog.Seq
	// hasCancelled is set once the step has changed the log under its own scan.
	hasCancelled bool

	// next is the first position that has not been read, and 0 before the first step.
	next changelog.Seq
	// takesAll is set if the cut must be the end of the log.
	takesAll bool
	// isWaiting is set if the last step has found SQLite at work.
	isWaiting bool
	// isOver is set when no step is left, and isAtCut if the entries then end at a cut.
	isOver, isAtCut bool
}

// advance takes one step. The caller holds the lock.
func (k *cutter) advance() error {
	if k.next == 0 {
		if mayStart, err := k.mayStart(); err != nil || !mayStart {
			k.isOver = true
			return err
		}
	}
	if k.isWaiting = k.awaitsTransaction(); k.isWaiting {
		return nil
	}
	resume, err := k.config.Files.Pause()
	if err != nil {
		return err
	}
	defer resume()
	return k.meta.Update(k.scan)
}

// mayStart reports whether there may be anything to cut now, and if so prepares the first step.
func (k *cutter) mayStart() (bool, error) {
	k.obstacle = ""
	var ahead int
	for _, e := range k.epochs {
		if e.isBulk {
			continue
		}
		// After a live epoch, a busy file would be sent once for each epoch on its way. And
		// whether an epoch fits in the volume is known only when those before it are settled.
		if e.isLive || k.isTight() {
			return false, nil
		}
		ahead++
	}
	hasBulk := ahead < len(k.epochs)
	if ahead >= epochsAhead || k.extent.Count == int64(len(k.meta.Claims)) {
		return false, nil
	}
	if k.outlook.isOrdered() && (hasBulk || k.hasHold(func(h hold) bool { return !h.isDamaged })) {
		return false, nil
	}
	if k.extent.IsInStep && k.extent.LastEnd == 0 {
		k.obstacle = awaitsCommand
		return false, nil
	}
	// Where some entries stay behind, a mark among them would keep the rest from being reached.
	k.takesAll = k.wasRefused || len(k.holds) > 0 || hasBulk
	k.taken.limits = k.limits
	return k.hasDueEntry()
}

// isTight reports whether the log may pass the volume's capacity on the way.
func (k *cutter) isTight() bool { return !k.outlook.admits(k.meta.Totals().UnsentSize) }

// hasDueEntry reports whether any entry that could be claimed has waited long enough.
func (k *cutter) hasDueEntry() (isDue bool, err error) {
	if !k.isAgeing() {
		return true, nil
	}
	k.obstacle = awaitsAge
	err = k.meta.View(func(c *cache.Cache) error {
		for entry := range c.Log.Owing(k.ageing.due) {
			if isDue = !k.meta.Claims[entry.Seq] && !k.isWithheld(c, entry); isDue {
				break
			}
		}
		return nil
	})
	return isDue, err
}

// awaitsTransaction reports whether the next step should wait for SQLite.
func (k *cutter) awaitsTransaction() bool {
	// The transaction itself may be waiting for the cut: with WriteThrough, or behind a hand-over.
	mayDeadlock := k.meta.Totals().Volume.Settings.WriteMode == protocol.WriteThrough || k.awaiting.Load() > 0
	if mayDeadlock || !k.config.Files.IsAnyInTransaction() {
		k.transactionSince = time.Time{}
		return false
	}
	if k.transactionSince.IsZero() {
		k.transactionSince = time.Now()
	}
	k.obstacle = awaitsTransaction
	return time.Since(k.transactionSince) < transactionPatience
}

// scan takes the next entries, and notes whether they end at a cut.
func (k *cutter) scan(c *cache.Cache) error {
	c.Watch()
	if k.next == 0 {
		k.next = k.firstUnclaimed()
	}
	if err := k.reviewWithheld(c); err != nil {
		return err
	}
	k.hasCancelled = false
	mark, read := c.Log.NextEnd(k.next-1), 0
	for entry := range c.Log.From(k.next) {
		for ; mark != 0 && mark < entry.Seq; mark = c.Log.NextEnd(mark + 1) {
			if k.endsAt(c, mark) {
				k.isOver, k.isAtCut = true, true
				return nil
			}
		}
		if k.extent.IsInStep && mark == 0 {
			k.isOver, k.obstacle = true, awaitsCommand
			return nil
		}
		if read++; read > scanStep {
			return nil
		}
		k.next = entry.Seq + 1
		if err := k.consider(c, entry); err != nil {
			return err
		}
	}
	// During an atomic step the end of the log is a cut only if the step has no entries.
	extent := c.Log.Extent()
	k.isAtCut = !extent.IsInStep || extent.LastEnd >= k.next-1
	k.isOver, k.taken.isLive = true, true
	return nil
}

// firstUnclaimed skips the epochs on their way, if they have left nothing behind.
func (k *cutter) firstUnclaimed() changelog.Seq {
	first := max(k.extent.First, 1)
	for _, e := range k.epochs {
		if !k.takesAll && k.outlook.isOrdered() {
			first = max(first, e.rest)
		}
	}
	return first
}

// endsAt reports whether the epoch is to end at a mark, all entries before which have been read.
func (k *cutter) endsAt(c *cache.Cache, mark changelog.Seq) bool {
	lastMark := c.Log.Extent().LastEnd
	isCrossed := lastMark < mark // reading may have cancelled a store
	if len(k.taken.entries) == 0 || isCrossed || mark < k.reach {
		return false
	}
	if k.extent.IsInStep && mark == lastMark {
		return true
	}
	if k.takesAll || !k.outlook.admits(k.netGrowth) {
		return false
	}
	// If the whole log does not fit, this may be the last mark up to which it does.
	isLastChance := !k.outlook.admits(k.outlook.growth)
	isLarge := len(k.taken.entries) >= k.limits.records() || k.unsentBytes >= k.limits.bytes()
	return isLarge || isLastChance || k.isAgeing() && mark >= k.ageing.due
}

// finish makes the epochs of the entries that were taken, and hands the rest back to the log.
// changed is from before the first step. The caller holds the lock.
func (k *cutter) finish(changed <-chan struct{}, failure error) (epochs []*Epoch, err error) {
	if errors.Is(failure, errHeld) {
		failure, k.isAtCut = nil, false
		k.Wake() // other files may go without it
	}
	slices.SortFunc(k.taken.entries, func(a, b changelog.Entry) int { return cmp.Compare(a.Seq, b.Seq) })
	k.taken.rest = slices.Min(append(k.withheld, k.next))
	if len(k.taken.entries) > 0 {
		err = k.meta.Update(func(c *cache.Cache) error {
			c.Watch()
			left := k.taken
			if failure == nil && k.isAtCut {
				epochs, left = k.divide(c)
			}
			left.giveUp(c)
			return nil
		})
	}
	k.epochs = append(k.epochs, epochs...)
	if hasRead := k.next != 0; hasRead || len(k.epochs) == 0 {
		k.hasBacklog = len(epochs) > 0 && !k.taken.isLive
	}
	if len(epochs) > 0 {
		k.obstacle, k.wasRefused = "", false
	} else if failure == nil {
		k.rest(changed)
	}
	return epochs, errors.Join(failure, err)
}

// rest is for when nothing could be cut. Writers then stop waiting for room, unless the
// log has changed meanwhile, or something is on its way or about to be.
func (o *Outbox) rest(changed <-chan struct{}) {
	select {
	case <-changed:
		return
	default:
	}
	if len(o.epochs) > 0 {
		return
	}
	o.forgetFailures()
	isSending := o.isAgeing() || o.hasHold(func(h hold) bool { return h.reason == "" })
	// Those who wait urge the sender each time they wake, so only news may wake them.
	if wasSending := o.isSending.Swap(isSending); wasSending && !isSending {
		o.stalled.Raise()
		o.config.RoomChanged.Raise()
	}
}
