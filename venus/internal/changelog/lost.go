package changelog

import "github.com/kubecoda/kubecoda/internal/tree"

// CancelStore cancels a file's store, whose contents are lost, unless it is claimed.
func (l *Log) CancelStore(file tree.ID) { l.overwrite(l.Ledger(file).Store, &Entry{}) }
