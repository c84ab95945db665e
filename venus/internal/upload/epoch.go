package upload

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// state is how far an epoch has come. The package's comment describes each.
type state int

const (
	cut state = iota
	uploaded
	frozen
	settled
	// abandoned is an epoch whose entries are back in the log, unclaimed.
	abandoned
)

func (s state) String() string {
	return [...]string{"cut", "uploaded", "frozen", "settled", "abandoned"}[s]
}

// mayBecome reports whether an epoch can go from s to next. A frozen one cannot be
// abandoned: Vice may have committed it.
func (s state) mayBecome(next state) bool {
	if next == abandoned {
		return s < frozen
	}
	return next == s+1 && s < settled
}

// Epoch is a set of log entries that Vice commits together. The volume's lock guards it.
type Epoch struct {
	state state
	// entries are in the log's order.
	entries []changelog.Entry
	// files are in the order of their stores.
	files []*outgoing
	// rest is a position before which every entry is in this epoch or an earlier one, or 0.
	rest changelog.Seq
	// isLive is set if the epoch was cut at the end of the log, and not at a mark.
	isLive bool
	// isBulk is set if later epochs need not wait for this one.
	isBulk bool
	// isResumed is set if an earlier process has frozen it. It then has no files.
	isResumed bool
	// limits are those for which it was cut.
	limits sendLimits
}

// outgoing is a version of a file on its way to Vice.
type outgoing struct {
	object tree.ID
	// seq is the position of the store. It is 0 for an unchanged file of a database, which
	// Vice needs in order to keep a whole copy, and may have dropped.
	seq     changelog.Seq
	version *blob.Version
	// contents is known once the version has been read, or from the start if it is unchanged.
	contents content.Ref
	isSQLite bool
	isSent   bool
}

// resumedEpoch returns the epoch of a batch that an earlier process has frozen.
func resumedEpoch(batch changelog.Frozen) *Epoch {
	e := &Epoch{state: frozen, isResumed: true}
	for i, r := range batch.Batch.Records {
		e.entries = append(e.entries, changelog.Entry{Seq: batch.Seqs[i], Record: r})
	}
	return e
}

func (e *Epoch) step(next state) {
	if !e.state.mayBecome(next) {
		panic(fmt.Sprintf("an epoch that is %s cannot become %s", e.state, next))
	}
	e.state = next
}

// IsBulk reports whether later epochs may be committed before this one.
func (e *Epoch) IsBulk() bool { return e.isBulk }

// giveUp hands the epoch's entries back to the log.
func (e *Epoch) giveUp(c *cache.Cache) {
	e.step(abandoned)
	for _, entry := range e.entries {
		c.Log.Unclaim(entry.Seq)
	}
	for _, file := range e.files {
		file.version.Release()
	}
}

// unsent is about how many bytes the epoch has yet to upload.
func (e *Epoch) unsent() (bytes int64) {
	for _, file := range e.files {
		if !file.isSent && file.seq != 0 {
			bytes += file.version.Unsent
		}
	}
	return bytes
}

// since is the time of the epoch's first record.
func (e *Epoch) since() time.Time { return time.Unix(0, e.entries[0].Record.Time).UTC() }

// has reports whether the entry at seq is in the epoch.
func (e *Epoch) has(seq changelog.Seq) bool {
	_, found := slices.BinarySearchFunc(e.entries, seq, func(entry changelog.Entry, seq changelog.Seq) int { return cmp.Compare(entry.Seq, seq) })
	return found
}
