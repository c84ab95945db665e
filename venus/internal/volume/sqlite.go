package volume

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// This file tells from outside that SQLite is at work on a file, and how far it is.

// databaseUse is what an openFile has to do with SQLite.
type databaseUse struct {
	// cached is set if the kernel is not given the blob, so that Venus sees every change.
	cached bool
	// isCompanion is known once likeSQLite is set, by a handle that can read and write in place.
	likeSQLite, isCompanion bool
	changed                 atomic.Pointer[time.Time]
}

// idleFor returns how long a cached file, which may be nil, has not been changed.
func (f *openFile) idleFor() time.Duration {
	if f == nil || f.changed.Load() == nil {
		return math.MaxInt64
	}
	return time.Since(*f.changed.Load())
}

// isDatabase reports whether SQLite has f open, and so sees to its consistency.
func (f *openFile) isDatabase() bool {
	return f.likeSQLite && (f.isCompanion || f.cached && sqliteset.HasHeader(f.reader))
}

// recognize must come before each new handle of a file. It decides at the first
// whether the file is cached. A new database has no header yet, but SQLite opens
// it as little else does.
func (v *Volume) recognize(node Node, f *openFile, access Access) {
	inPlace, isFirst := access.Read && access.Write && !access.Truncate && !access.Append, f.handles == 0 && !f.mappable
	var isScratch bool
	if inPlace && !f.likeSQLite {
		f.likeSQLite = true
		_ = v.meta.View(func(c *cache.Cache) error { // the store's failure shows at the next call
			if e := c.ByNode(node); e != nil && e.View().Exists() {
				_, f.isCompanion = sqliteset.MainName(e.View().Links[0])
				isScratch = sqliteset.IsScratch(e)
			}
			return nil
		})
	}
	if isFirst && !isScratch && (inPlace || !access.Write) {
		f.cached = f.isCompanion || inPlace && access.NoFollow && f.size == 0 || sqliteset.IsWholePages(f.size) && sqliteset.HasHeader(f.reader)
	}
	switch {
	case access.Write && f.cached:
		v.secure(f) // it is kept as it is found after a loss of power, so must be whole now
	case access.Write:
		v.spoilSnapshot(f)
	}
}
