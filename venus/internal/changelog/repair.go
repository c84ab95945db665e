package changelog

import (
	"fmt"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// CancelStore cancels a file's store, whose contents are lost, unless it is claimed.
func (l *Log) CancelStore(file tree.ID) { l.overwrite(l.Ledger(file).Store, &Entry{}) }

// Check reads the whole log and reports each way in which it contradicts itself,
// or touches an object that has no local state.
func (l *Log) Check(report func(problem string), hasLocal func(tree.ID) bool) {
	var (
		extent  = l.Extent()
		count   int64
		touches = map[tree.ID]int{}
	)
	for _, entry := range entries.Scan(l.tx, nil, nil) {
		if count++; entry.Seq < extent.First || entry.Seq > extent.Last {
			report(fmt.Sprintf("record %d lies outside the log, which runs from %d to %d", entry.Seq, extent.First, extent.Last))
		}
		if !hasLocal(entry.Record.Object) {
			report(fmt.Sprintf("record %d changes object %s, which the cache has unchanged", entry.Seq, entry.Record.Object))
		}
		for _, id := range entry.Record.Touched() {
			touches[id]++
		}
	}
	if count != extent.Count {
		report(fmt.Sprintf("the log has %d records, but counts %d", count, extent.Count))
	}
	for id, ledger := range ledgers.Scan(l.tx, nil, nil) {
		touches[tree.ID(id)] -= ledger.Mentions
	}
	for id, surplus := range touches {
		if surplus != 0 {
			report(fmt.Sprintf("the log miscounts the records of object %s", id))
		}
	}
	frozen, _ := l.Frozen()
	for _, seq := range frozen.Seqs {
		if _, found := l.Get(seq); !found {
			report(fmt.Sprintf("record %d is on its way to Vice, but not in the log", seq))
		}
	}
}
