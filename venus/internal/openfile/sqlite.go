package openfile

import (
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// database is what an open file has to do with SQLite.
type database struct {
	// isDatabase is set if it is, or is about to be, a main file, a journal or a log.
	isDatabase bool
	// isCompanion is set if it is named as a journal, a log or their index is.
	isCompanion bool
	// isExamined is set once a handle has been able to read and write in place, as SQLite's do.
	isExamined bool
}

func isLikeSQLite(access Access) bool { return access.edits() && !access.Append }

// recognize looks at the name of a file that access opens.
func (f *file) recognize(e *cache.Entry, access Access) {
	if f.isExamined = isLikeSQLite(access); !f.isExamined || e == nil || !e.View().Exists() {
		return
	}
	_, f.isCompanion = sqliteset.MainName(e.View().Links[0])
	// A new database has no header yet, but SQLite opens it as little else does.
	f.isDatabase = f.isDatabase || f.isCompanion && !sqliteset.IsScratch(e) || access.NoFollow && f.size == 0
}

// recognize must come before each new handle of a file.
func (t *Table) recognize(f *file, access Access, isFirst bool) {
	if isLikeSQLite(access) && !f.isExamined {
		_ = t.meta.View(func(c *cache.Cache) error { // the store's failure shows at the next call
			f.recognize(c.ByNode(f.node), access)
			return nil
		})
	}
	if isFirst && (isLikeSQLite(access) || !access.Write) && sqliteset.IsWholePages(f.size) {
		f.isDatabase = f.isDatabase || sqliteset.HasHeader(f.reader.Load())
	}
	if f.isDatabase && access.Write {
		t.secure(f) // it is kept as it is found after a loss of power, so must be whole now
	}
}

// isUsedBySQLite reports whether SQLite is writing f, and so sees to its consistency.
func (f *file) isUsedBySQLite() bool {
	return f.editors > 0 && (f.isCompanion || f.isExamined && sqliteset.HasHeader(f.reader.Load()))
}

// IsDatabase reports whether node is open as a file of a SQLite database.
func (t *Table) IsDatabase(node cache.Node) bool { return t.IsOpen(node) && t.files[node].isDatabase }

// IsInTransaction reports whether SQLite is halfway through changing a database.
func (t *Table) IsInTransaction() (isHot bool) {
	_ = t.meta.View(func(c *cache.Cache) error { // the cut itself will meet any error
		for node, f := range t.files {
			if !f.isDatabase || f.isCompanion || f.editors == 0 {
				continue
			}
			if main := c.ByNode(node); main != nil && main.View().Exists() {
				name := main.View().Links[0]
				journal, log := c.Find(sqliteset.JournalName(name)), c.Find(sqliteset.LogName(name))
				isHot = isHot || journal != nil && sqliteset.IsHotJournal(t.config.Blobs, journal) ||
					log != nil && f.isInCheckpoint(t.files[log.Node])
			}
		}
		return nil
	})
	return isHot
}

// isInCheckpoint reports whether SQLite is copying its log, which may be nil, into the main
// file f. That ends with a sync of f, or else with the next write to the log.
func (f *file) isInCheckpoint(log *file) bool {
	if log == nil {
		return false
	}
	return f.changing.Load() > 0 || f.state() != logged && f.changedAt.Load() >= log.changedAt.Load()
}
