// Package changelog is a volume's log of updates that Vice has yet to take.
//
// Appending cancels the records that have become redundant (thesis 6.2.2). A
// ledger for each object points straight at the candidates, so an append costs
// the same however long the log is. A store record holds no contents: it
// refers to the file in the cache, and gets a version when its epoch is cut.
package changelog

import (
	"iter"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// The log's tables. Their letters are capitals; the cache's are not.
const (
	extents  kv.Table[Extent]   = 'H' // one row
	entries  kv.Table[Entry]    = 'L' // by Seq
	mentions kv.Table[struct{}] = 'M' // by object and Seq: the entries that touch it
	ledgers  kv.Table[Ledger]   = 'D' // by object
	outbox   kv.Table[Frozen]   = 'F' // at most one row
)

// Seq is a position in the log. Positions start at 1 and are never reused.
type Seq uint64

func (s Seq) key() []byte { return kv.Number(uint64(s)) }

// Entry is a record in the log.
type Entry struct {
	Seq    Seq         `cbor:"1,keyasint"`
	Record tree.Record `cbor:"2,keyasint"`
	// Origin is the position of the oldest update that the record stands for.
	Origin Seq `cbor:"3,keyasint"`
	// Steps are the atomic steps that those updates belong to.
	Steps Steps `cbor:"4,keyasint,omitzero"`
}

// Extent is the size of the log.
type Extent struct {
	// No entry lies before First or after Last.
	First Seq   `cbor:"1,keyasint"`
	Last  Seq   `cbor:"2,keyasint"`
	Count int64 `cbor:"3,keyasint"`
	// LastEnd is the last position that is marked as a place where an epoch may end, or 0.
	LastEnd       Seq   `cbor:"4,keyasint,omitzero"`
	BytesSinceEnd int64 `cbor:"5,keyasint,omitzero"`
	// LastStep numbers the latest atomic step, and IsInStep is set while that lasts.
	LastStep uint64 `cbor:"6,keyasint,omitzero"`
	IsInStep bool   `cbor:"7,keyasint,omitzero"`
	// StepCount is the number of entries from StepFirst on, while the step lasts.
	StepFirst Seq   `cbor:"8,keyasint,omitzero"`
	StepCount int64 `cbor:"9,keyasint,omitzero"`
}

// Frozen is a batch that Vice may have committed. It is sent again, unchanged,
// until its outcome is known.
type Frozen struct {
	Batch protocol.Batch `cbor:"1,keyasint"`
	// Seqs are the positions of the batch's records.
	Seqs []Seq `cbor:"2,keyasint"`
}

// Claims are the entries that are on their way to Vice. They are never
// cancelled or rewritten.
type Claims map[Seq]bool

// Log is the log within one transaction. Flush must end its use.
type Log struct {
	tx      *kv.Tx
	claims  Claims
	extent  *Extent
	ledgers map[tree.ID]*Ledger // changed by this transaction
	// hasAppended is set once the transaction has logged an update.
	hasAppended bool
	// hasFreedName is set if the last of those has taken a name from a file.
	hasFreedName bool
}

// Open returns the log in tx's scope.
func Open(tx *kv.Tx, claims Claims) *Log { return &Log{tx: tx, claims: claims} }

// Extent returns the size of the log.
func (l *Log) Extent() Extent {
	if l.extent != nil {
		return *l.extent
	}
	extent, _ := extents.Get(l.tx, nil)
	return extent
}

func (l *Log) changeExtent() *Extent {
	if l.extent == nil {
		l.extent = new(l.Extent())
	}
	return l.extent
}

// Get returns the entry at seq, if it is still in the log.
func (l *Log) Get(seq Seq) (Entry, bool) { return entries.Get(l.tx, seq.key()) }

// From yields the entries at seq and after, in order.
func (l *Log) From(seq Seq) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for _, entry := range entries.Scan(l.tx, nil, max(seq, l.Extent().First).key()) {
			if !yield(entry) {
				return
			}
		}
	}
}

// Owing yields the entries that stand for an update logged at or before seq.
func (l *Log) Owing(seq Seq) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		// An entry beyond a mark stands for nothing before it, or it would have crossed the mark.
		mark := l.NextEnd(seq)
		for entry := range l.From(0) {
			if mark != 0 && entry.Seq > mark || entry.Origin <= seq && !yield(entry) {
				return
			}
		}
	}
}

// Owes reports whether any update logged at or before seq has yet to reach
// Vice, be it by a later record that has taken its place.
func (l *Log) Owes(seq Seq) bool {
	for range l.Owing(seq) {
		return true
	}
	return false
}

// OwesFor is Owes for the updates of one object.
func (l *Log) OwesFor(id tree.ID, seq Seq) bool {
	return slices.ContainsFunc(l.touching(id), func(entry Entry) bool {
		return entry.Origin <= seq && (entry.Record.Object == id || entry.Record.Replaced == id)
	})
}

// Frozen returns the batch whose outcome is unknown, if there is one.
func (l *Log) Frozen() (Frozen, bool) { return outbox.Get(l.tx, nil) }

// Freeze stores the batch that is about to be sent.
func (l *Log) Freeze(frozen Frozen) { outbox.Put(l.tx, nil, frozen) }

// Thaw forgets the frozen batch, and removes the entries of it that are done.
func (l *Log) Thaw(done []Seq) {
	outbox.Delete(l.tx, nil)
	for _, seq := range done {
		if entry, found := l.Get(seq); found {
			l.drop(entry)
		}
	}
	extent := l.changeExtent()
	first := extent.Last + 1
	for entry := range l.From(0) {
		first = entry.Seq
		break
	}
	extent.First = first
	l.dropEndsBefore(first)
}

// Stored notes that Vice has taken contents as the node's version of a file.
func (l *Log) Stored(file tree.ID, contents content.Ref) { l.change(file).Seen.Content = contents }

// Redirect makes the entries that touch from touch to instead.
func (l *Log) Redirect(from, to tree.ID) {
	if l.Ledger(to).Mentions == 0 {
		l.change(to).Seen = l.Ledger(from).Seen
	}
	for _, entry := range l.touching(from) {
		l.rewrite(entry, entry.Record.Redirected(from, to))
	}
}

// Flush writes what the transaction has changed, and returns the objects that
// have gained or lost entries.
func (l *Log) Flush() (changed []tree.ID) {
	for id, ledger := range l.ledgers {
		if changed = append(changed, id); ledger.Mentions == 0 {
			ledgers.Delete(l.tx, id[:])
		} else {
			ledgers.Put(l.tx, id[:], *ledger)
		}
	}
	if l.extent != nil {
		if l.extent.Count == 0 {
			l.extent.First, l.extent.BytesSinceEnd = l.extent.Last+1, 0
			l.Cross(0)
		} else if l.hasAppended {
			l.markEndIfDue()
		}
		extents.Put(l.tx, nil, *l.extent)
	}
	return changed
}
