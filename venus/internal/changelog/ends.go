package changelog

import "github.com/kubecoda/kubecoda/internal/kv"

// The entries up to some position make a state that the volume really had, unless a later
// update has cancelled one of them. So that a long log can be sent in pieces, the log marks
// such a position now and then as a place where an epoch may end. A cancellation crosses
// the marks between the cancelled entry and the end of the log, and deletes them.

// ends holds the marks by position. Each row has the position of the mark before it.
const ends kv.Table[Seq] = 'E'

// A mark is due after this many updates, or stores of this many bytes.
const (
	endEveryUpdates = 256
	endEveryBytes   = 256 << 10
)

// MarkEnd lets an epoch end where the log ends now, except during an atomic step.
func (l *Log) MarkEnd() {
	if now := l.Extent(); now.Count == 0 || now.LastEnd == now.Last || now.IsInStep {
		return
	}
	extent := l.changeExtent()
	ends.Put(l.tx, extent.Last.key(), extent.LastEnd)
	extent.LastEnd, extent.BytesSinceEnd = extent.Last, 0
}

// Weigh says how many bytes the store that has just been appended stands for.
func (l *Log) Weigh(bytes int64) { l.changeExtent().BytesSinceEnd += bytes }

func (l *Log) markEndIfDue() {
	extent := l.Extent()
	start := max(extent.LastEnd+1, extent.First)
	isDue := extent.Last+1 >= start+endEveryUpdates || extent.BytesSinceEnd >= endEveryBytes
	// The next update may put a new version in that place. Vice merges a save best if it sees it whole.
	mayWait := l.hasFreedName && extent.Last+1 < start+2*endEveryUpdates && extent.BytesSinceEnd < 2*endEveryBytes
	if isDue && !mayWait {
		l.MarkEnd()
	}
}

// Cross says that the entry at seq must not reach Vice without all that the log has after it.
func (l *Log) Cross(seq Seq) {
	for last := l.Extent().LastEnd; last != 0 && last >= seq; last = l.Extent().LastEnd {
		before, _ := ends.Get(l.tx, last.key())
		ends.Delete(l.tx, last.key())
		l.changeExtent().LastEnd = before
	}
}

// NextEnd returns the first position from seq on at which an epoch may end, or 0. The end
// of the log is one too, if no file has changed since it was logged.
func (l *Log) NextEnd(seq Seq) Seq {
	if l.Extent().LastEnd >= seq {
		for key := range ends.Scan(l.tx, nil, seq.key()) {
			return Seq(kv.NumberOf(key))
		}
	}
	return 0
}

// dropEndsBefore deletes the marks that no entry precedes any more.
func (l *Log) dropEndsBefore(first Seq) {
	if last := l.Extent().LastEnd; last < first {
		l.Cross(0)
		return
	}
	for key := range ends.Scan(l.tx, nil, nil) {
		if Seq(kv.NumberOf(key)) >= first {
			break
		}
		ends.Delete(l.tx, key)
	}
}
