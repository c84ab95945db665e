package changelog

import "github.com/kubecoda/kubecoda/internal/tree"

// Rewind says that Vice has lost the commits after the stamp fork. It gives those stamps to
// other commits, of which the records must not claim to have heard.
func (l *Log) Rewind(fork uint64) {
	for entry := range l.From(0) {
		r, hasChanged := &entry.Record, false
		for _, prior := range [...]*tree.Prior{r.Prior, r.ReplacedPrior} {
			if prior != nil && prior.Stamp > fork {
				prior.Stamp, hasChanged = fork, true
			}
		}
		if r.Enclosure != nil && r.Enclosure.Stamp > fork {
			r.Enclosure.Stamp, hasChanged = fork, true
		}
		if hasChanged {
			entries.Put(l.tx, entry.Seq.key(), entry)
		}
	}
}
