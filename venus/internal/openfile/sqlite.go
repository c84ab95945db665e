package openfile

import (
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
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
	// isIndex is set if SQLite uses it as the index of a log. Its writes are then never logged:
	// the index is shared memory, and describes the log as this node has it.
	isIndex bool
	// isExclusive is set while SQLite has the lock under which it writes a main file.
	isExclusive bool
	// main is the main file of a log or a journal that SQLite has open, or 0.
	main cache.Node
}

// IsLikeSQLite reports whether a handle can read and write in place, as SQLite's do.
func (a Access) IsLikeSQLite() bool { return a.edits() && !a.Append }

// examine looks at the name of a file that access opens.
func (t *Table) examine(c *cache.Cache, f *file, e *cache.Entry, access Access) {
	if f.isExamined = access.IsLikeSQLite(); !f.isExamined || e == nil || !e.View().Exists() {
		return
	}
	var name tree.Link
	name, f.isCompanion = sqliteset.MainName(e.View().Links[0])
	hasData := f.isCompanion && !sqliteset.IsScratch(e)
	// A new database has no header yet, but SQLite opens it as little else does.
	f.isDatabase = f.isDatabase || hasData || access.NoFollow && f.size == 0
	if !f.isCompanion {
		return
	}
	f.isIndex = f.writers == 0 && sqliteset.IsIndex(t.config.Blobs, c, e)
	if main := c.Find(name); hasData && main != nil {
		f.main = main.Node
		t.companions[f.main]++
	}
}

// noteRollback is for a file that SQLite opens. If it is a hot journal, its writer is gone, and
// its end will be no commit.
func (t *Table) noteRollback(node cache.Node) error {
	var isLeftBehind bool
	err := t.meta.View(func(c *cache.Cache) error {
		e := c.ByNode(node)
		isLeftBehind = e != nil && e.Copy.Commit != 0 && sqliteset.IsHotJournal(t.config.Blobs, e)
		return nil
	})
	if err != nil || !isLeftBehind {
		return err
	}
	return t.meta.Update(func(c *cache.Cache) error {
		c.DisownJournal(c.ByNode(node))
		return nil
	})
}

// leaveDatabase is for a file that is being closed.
func (t *Table) leaveDatabase(f *file) {
	if f.main == 0 {
		return
	}
	if t.companions[f.main]--; t.companions[f.main] <= 0 {
		delete(t.companions, f.main)
	}
}

// dropIndex discards what SQLite has written to an index that is closed. The next connection
// would rebuild it anyway.
func (t *Table) dropIndex(f *file) error {
	return t.meta.Update(func(c *cache.Cache) error {
		if e := c.ByNode(f.node); e != nil && e.Copy.Blob == f.blob {
			c.SetCopy(e, cache.Copy{})
			t.config.Mount.Invalidate(c, cache.Invalidation{Nodes: []cache.Placed{{Node: f.node}}})
		}
		return nil
	})
}

// isRecovery reports whether a change leaves the rows of a database as they are. A commit starts
// by writing the log or the journal, if there is one. So with one of them open, a write to the
// main file is a checkpoint, a rollback, or part of a commit that is known already.
func (t *Table) isRecovery(f *file, ch change) bool {
	switch {
	case !f.isDatabase || f.editors == 0:
		return false
	case f.isCompanion:
		return ch.data == nil || ch.endsJournal
	default:
		return t.companions[f.node] > 0 && !ch.isEmptying
	}
}

// recognize must come before each new handle of a file.
func (t *Table) recognize(f *file, access Access, isFirst bool) {
	if access.IsLikeSQLite() && !f.isExamined {
		_ = t.meta.View(func(c *cache.Cache) error { // the store's failure shows at the next call
			t.examine(c, f, c.ByNode(f.node), access)
			return nil
		})
	}
	if isFirst && (access.IsLikeSQLite() || !access.Write) && protocol.IsWholePages(f.size) {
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

// SetExclusive notes whether SQLite has locked node, a main file, against its readers.
func (t *Table) SetExclusive(node cache.Node, isExclusive bool) {
	if f := t.files[node]; f != nil {
		f.isExclusive = isExclusive
	}
}

// IsAnyInTransaction reports whether SQLite is halfway through changing any database.
func (t *Table) IsAnyInTransaction() (isHot bool) {
	_ = t.meta.View(func(c *cache.Cache) error { // the cut itself will meet any error
		for node := range t.files {
			isHot = isHot || t.IsInTransaction(c, node)
		}
		return nil
	})
	return isHot
}

// IsInTransaction reports whether node is the main file of a database that SQLite is halfway through changing.
func (t *Table) IsInTransaction(c *cache.Cache, node cache.Node) bool {
	f := t.files[node]
	if f == nil || !f.isDatabase || f.isCompanion || f.editors == 0 {
		return false
	}
	main := c.ByNode(node)
	if main == nil || !main.View().Exists() {
		return false
	}
	name := main.View().Links[0]
	journal, log := c.Find(sqliteset.JournalName(name)), c.Find(sqliteset.LogName(name))
	if journal == nil && log == nil {
		return f.isExclusive // with no journal on disk, only the lock shows it
	}
	return journal != nil && sqliteset.IsHotJournal(t.config.Blobs, journal) || log != nil && f.isInCheckpoint(t.files[log.Node])
}

// isInCheckpoint reports whether SQLite is copying its log, which may be nil, into the main
// file f. That ends with a sync of f, or else with the next write to the log.
func (f *file) isInCheckpoint(log *file) bool {
	if log == nil {
		return false
	}
	return f.changing.Load() > 0 || f.state() != logged && f.changedAt.Load() >= log.changedAt.Load()
}
