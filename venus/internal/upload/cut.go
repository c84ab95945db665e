package upload

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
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

func (k *cutter) mayStart() (bool, error) {
	var ahead int
	for _, e := range k.epochs {
		// A busy file would otherwise be sent once for each epoch on its way.
		if !e.isBulk && (e.isLive || k.isTight()) {
			return false, nil
		}
		if !e.isBulk {
			ahead++
		}
	}
	if ahead >= epochsAhead || k.extent.Count == int64(len(k.meta.Claims)) {
		return false, nil
	}
	if k.outlook.isOrdered() && (ahead < len(k.epochs) || k.hasHold(func(h hold) bool { return !h.isDamaged })) {
		return false, nil
	}
	if k.extent.IsInStep && k.extent.LastEnd == 0 {
		k.obstacle = awaitsCommand
		return false, nil
	}
	// Where some entries stay behind, a mark among them would keep the rest from being reached.
	k.takesAll = k.wasRefused || len(k.holds) > 0 || ahead < len(k.epochs)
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
		for entry := range c.Log.From(0) {
			if isDue = entry.Origin <= k.ageing.due && !k.meta.Claims[entry.Seq] && !k.isWithheld(c, entry); isDue {
				break
			}
		}
		return nil
	})
	return isDue, err
}

func (k *cutter) awaitsTransaction() bool {
	// With WriteThrough the transaction itself waits for the cut.
	if k.meta.Totals().Volume.Settings.WriteMode == protocol.WriteThrough || !k.config.Files.IsInTransaction() {
		k.transactionSince = time.Time{}
		return false
	}
	if k.transactionSince.IsZero() {
		k.transactionSince = time.Now()
	}
	k.obstacle = awaitsTransaction
	return time.Since(k.transactionSince) < transactionPatience
}

// isWithheld reports whether an entry belongs to a file that has no first version yet.
func (o *Outbox) isWithheld(c *cache.Cache, entry changelog.Entry) bool {
	r := entry.Record
	if r.Kind != tree.File || r.Op != tree.OpCreate && r.Op != tree.OpSet {
		return false
	}
	file := c.Entry(r.Object)
	return file != nil && o.config.Files.Withhold(file.Node)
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
	extent := c.Log.Extent()
	k.isOver, k.isAtCut, k.taken.isLive = true, !extent.IsInStep || extent.LastEnd == extent.Last, true
	return nil
}

// reviewWithheld takes the entries of the new files that have got their first versions since
// the last step. That has crossed the marks up to their stores, so those are sure to follow.
func (k *cutter) reviewWithheld(c *cache.Cache) error {
	seqs := k.withheld
	k.withheld = nil
	for _, seq := range seqs {
		if entry, found := c.Log.Get(seq); found {
			if err := k.consider(c, entry); err != nil {
				return err
			}
		}
	}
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
	// Reading may have cancelled a store, and so crossed the mark.
	if len(k.taken.entries) == 0 || c.Log.Extent().LastEnd < mark {
		return false
	}
	if k.extent.IsInStep && mark == c.Log.Extent().LastEnd {
		return true
	}
	if k.takesAll || !k.outlook.admits(k.netGrowth) {
		return false
	}
	isLastChance := !k.outlook.admits(k.outlook.growth)
	isLarge := len(k.taken.entries) >= k.limits.records() || k.unsentBytes >= k.limits.bytes()
	return isLarge || isLastChance || k.isAgeing() && mark >= k.ageing.due
}

// consider claims an entry if it is to go, and pins the version that it stores.
func (k *cutter) consider(c *cache.Cache, entry changelog.Entry) error {
	if k.meta.Claims[entry.Seq] {
		return nil
	}
	if c.Log.DropIfOverwritten(entry) {
		k.hasCancelled = true
		return nil
	}
	if k.isWithheld(c, entry) {
		k.withheld, k.obstacle = append(k.withheld, entry.Seq), awaitsDraft
		return nil
	}
	k.meta.Claims[entry.Seq] = true
	r := entry.Record
	if victim, _ := r.Victim(); r.Last {
		k.dropVersion(c, victim)
		k.setSize(c, victim, 0)
	} else if r.Op == tree.OpStore {
		k.dropVersion(c, r.Object)
	}
	if k.hasCancelled { // the entry may stand for more now
		entry, _ = c.Log.Get(entry.Seq)
	}
	k.taken.entries = append(k.taken.entries, entry)
	if r.Op != tree.OpStore {
		return nil
	}

	file := c.Entry(r.Object)
	k.setSize(c, r.Object, file.Copy.Size)
	if _, isHeld := k.holds[r.Object]; isHeld {
		k.late[r.Object] = true
		return nil
	}
	if err := k.pin(file, entry.Seq); err != nil {
		return err
	}
	for _, other := range sqliteset.Of(k.config.Blobs, c, file)[1:] {
		if k.pinned[other.ID()] == nil && other.Copy.Exists() && !other.Copy.Unsent && !other.Copy.Content.IsZero() {
			if err := k.pin(other, 0); err != nil {
				return err
			}
		}
	}
	return nil
}

// errHeld ends a cut that has met a file which must wait.
var errHeld = errors.New("a file is held back")

func (k *cutter) pin(file *cache.Entry, seq changelog.Seq) error {
	version, err := k.config.Files.Pin(file)
	switch {
	case errors.Is(err, content.ErrChanged):
		k.holds[file.ID()] = holdFor(time.Second, "a program keeps changing it through a memory mapping; it will be sent when that pauses")
		return errHeld
	case err != nil:
		k.holds[file.ID()] = holdFor(failedRetry, err.Error())
		return errHeld
	}
	pinned := &outgoing{object: file.ID(), seq: seq, version: version}
	if seq == 0 {
		pinned.contents = file.Copy.Content
	} else {
		k.unsentBytes += version.Unsent
	}
	k.pinned[file.ID()] = pinned
	k.taken.files = append(k.taken.files, pinned)
	return nil
}

// dropVersion gives up what an earlier step has pinned of a file, which has changed since.
func (k *cutter) dropVersion(c *cache.Cache, file tree.ID) {
	old := k.pinned[file]
	if old == nil {
		return
	}
	delete(k.pinned, file)
	old.version.Release()
	k.taken.files = slices.DeleteFunc(k.taken.files, func(other *outgoing) bool { return other == old })
	if old.seq != 0 {
		k.unsentBytes -= old.version.Unsent
		k.taken.entries = slices.DeleteFunc(k.taken.entries, func(entry changelog.Entry) bool { return entry.Seq == old.seq })
		c.Log.Unclaim(old.seq)
		k.hasCancelled = true
	}
}

// setSize notes the length that the epoch gives a file.
func (k *cutter) setSize(c *cache.Cache, file tree.ID, size int64) {
	if k.outlook.room >= math.MaxInt64/2 || c.Entry(file) == nil {
		return
	}
	growth := size - c.Entry(file).Base.Content.Size
	k.netGrowth += growth - k.growth[file]
	k.growth[file] = growth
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
	default:
		if len(o.epochs) == 0 {
			o.forgetFailures()
			o.isSending.Store(o.isAgeing() || o.hasHold(func(h hold) bool { return h.reason == "" }))
			o.config.RoomChanged.Raise()
		}
	}
}
