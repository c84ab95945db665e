package certify

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
)

// journal is the place of the rollback journal among the files of a database.
const journal = 2

// verdict is what becomes of a node's files of a database.
type verdict int

const (
	undecided verdict = iota
	// byRecord: their records are certified like any others.
	byRecord
	// live: they have replaced those at the database's names, or are not needed there.
	live
	// keptAside: they are a kept copy.
	keptAside
)

// database is a set of files that is certified as one: a write-ahead log from
// one node would wreck the main file from another.
type database struct {
	protocol.Database
	created []tree.ID // those of its files that the batch creates
	// written holds what the batch stores in those of its files that it does not remove.
	written map[tree.ID]content.Ref
	// objects has all the files that have had one of its names on the node.
	objects []tree.ID

	verdict verdict
	// placed has, for the node's files, the objects that have taken their contents.
	placed map[tree.ID]tree.ID
	// keptIn is the directory of the last kept set that has changed it.
	keptIn *keptDir
}

// indexDatabases finds the database, if any, of each object of records.
func indexDatabases(all []protocol.Database, records []tree.Record) map[tree.ID]*database {
	byObject, byName := map[tree.ID]*database{}, map[tree.Link]*database{}
	add := func(db *database, id tree.ID) {
		if db != nil && !id.IsZero() && byObject[id] == nil {
			byObject[id], db.objects = db, append(db.objects, id)
		}
	}
	for _, d := range all {
		db := &database{Database: d, written: map[tree.ID]content.Ref{}, placed: map[tree.ID]tree.ID{}}
		for i, name := range protocol.DatabaseNames(d.Name) {
			byName[name] = db
			add(db, d.Files[i].Object)
		}
	}
	for _, r := range records {
		for _, name := range r.Names() {
			if r.Kind == tree.File {
				add(byName[name], r.Object)
			}
		}
	}
	for _, r := range records {
		switch db := byObject[r.Object]; {
		case db == nil:
		case r.Op == tree.OpCreate:
			db.created = append(db.created, r.Object)
		case r.Op == tree.OpStore:
			db.written[r.Object] = r.Content
		case r.Op == tree.OpRemove && r.Last:
			delete(db.written, r.Object)
		}
	}
	return byObject
}

// hasAllWrites reports whether keeping the set would keep all that its records store.
// It would not if a file has come to one of the names, or left it, since it was written.
func (db *database) hasAllWrites() bool {
	for id, stored := range db.written {
		if !slices.ContainsFunc(db.Files[:], func(file protocol.DatabaseFile) bool { return file.Object == id && file.Local == stored }) {
			return false
		}
	}
	return true
}

// versions returns the node's files before the batch, and after it.
func (db *database) versions() (before, after databaseVersion) {
	for i, file := range db.Files[:edit.DataFiles] {
		before[i], after[i] = file.Seen.Content, file.Local
	}
	return before, after
}

func (db *database) hasMain() bool { return !db.Files[0].Object.IsZero() }

// isWritten reports whether the node has changed what the database holds.
func (db *database) isWritten() bool {
	before, after := db.versions()
	isNewOrGone := !db.hasMain() || slices.Contains(db.created, db.Files[0].Object)
	return isNewOrGone || before != after && !db.OnlyRead
}

// divertDatabase judges db at its first record, and reports whether its files have been
// dealt with as a set, which leaves r nothing more to do.
func (c *certifier) divertDatabase(db *database, r tree.Record) bool {
	if db.verdict == undecided {
		db.Name.Dir = c.target(db.Name.Dir)
		c.scratch[protocol.DatabaseNames(db.Name)[edit.DataFiles]] = db.hasMain()
		db.verdict = c.judgeDatabase(db, r)
	}
	switch {
	case db.verdict == byRecord:
		return false
	case r.Op != tree.OpSet:
		return true
	case db.verdict == live && r.Object == db.Files[0].Object:
		return false
	}
	r.Object = db.placed[r.Object]
	_ = c.Perform(r) // the attributes of a companion go with the file, which may be gone
	return true
}

// judgeDatabase puts the node's files where they follow from those that are there: at the
// database's own names, or else in the kept copy that the node has been writing. Failing
// that it makes a kept copy, unless the node has only read the database.
func (c *certifier) judgeDatabase(db *database, r tree.Record) verdict {
	if !c.isWhole(db) {
		return byRecord
	}
	if c.hasSeen(db, db.Name) && c.hasSameObjects(db) {
		c.noteReading(db, db.Name)
		return byRecord
	}
	if db.isWritten() && c.isLikeAnyFile(db) {
		return byRecord
	}
	if c.advance(db, db.Name, r) {
		return live
	}
	// An atomic set must meet a conflict, in order to be kept aside as a whole.
	if name, found := c.lastKeptCopy(db); found && !c.inSet && c.advance(db, name, r) {
		return keptAside
	}
	if !db.isWritten() {
		return live
	}
	c.keepDatabase(db, r)
	return keptAside
}

// isWhole reports whether the set can stand for all its records.
func (c *certifier) isWhole(db *database) bool {
	for _, file := range db.Files[:edit.DataFiles] {
		// With the main file gone there is no set to keep, and a write must not be lost.
		if _, stored := c.stores[file.Object]; stored && !db.hasMain() {
			return false
		}
	}
	return db.hasAllWrites() && (!db.isWritten() || c.hasContents(db))
}

func (c *certifier) hasContents(db *database) bool {
	return !slices.ContainsFunc(db.Files[:edit.DataFiles], func(file protocol.DatabaseFile) bool { return !c.contents.Has(file.Local) })
}

// covers reports whether the node has started from the contents of o, which has the i-th name.
func (db *database) covers(i int, o tree.Object) bool {
	if o.Exists() && o.Kind != tree.File {
		return false
	}
	// The node's earlier stores vouch only for the file that they went to.
	seen := db.Files[i].Seen
	return seen.Content == o.Content || slices.Contains(db.objects, o.ID) && seen.Covers(o)
}

// hasSeen reports whether the files at main are those that the node has started from.
func (c *certifier) hasSeen(db *database, main tree.Link) bool {
	names := protocol.DatabaseNames(main)
	for i, name := range names[:edit.DataFiles] {
		if !db.covers(i, c.v.Lookup(name)) {
			return false
		}
	}
	return true
}

// hasDoneTheSame reports whether the node has made, too, each change that others have made to
// the live files. Such changes cannot mix the two sets.
func (c *certifier) hasDoneTheSame(db *database) bool {
	_, after := db.versions()
	areTwins, names := c.versionAt(db.Name) == after, protocol.DatabaseNames(db.Name)
	for i, file := range db.Files[:edit.DataFiles] {
		server := c.v.Lookup(names[i])
		isRewrittenAlike := server.Kind == tree.File && file.Local == server.Content
		isRemovedByBoth := !server.Exists() && (file.Local.IsZero() || slices.Contains(db.created, file.Object))
		// One side may have ended a journal to commit, and the other after rolling it back.
		isSame := (isRewrittenAlike || isRemovedByBoth) && (i != journal || areTwins)
		if !isSame && !db.covers(i, server) {
			return false
		}
	}
	return true
}

// follows reports whether the node's files have every commit of those at main.
func (c *certifier) follows(db *database, main tree.Link) bool {
	return c.hasSeen(db, main) || c.hasSameRows(db, main) || main == db.Name && c.hasDoneTheSame(db)
}

// hasSameObjects reports whether the database's names lead to the files that the node's records
// expect. Every connection on another node, also a reader's, may have removed and made some.
func (c *certifier) hasSameObjects(db *database) bool {
	var found []tree.ID
	for _, name := range protocol.DatabaseNames(db.Name) {
		if o := c.v.Lookup(name); o.Exists() {
			found = append(found, o.ID)
		}
	}
	expected := slices.DeleteFunc(slices.Clone(db.objects), func(id tree.ID) bool { return slices.Contains(db.created, id) })
	slices.SortFunc(found, tree.ID.Compare)
	slices.SortFunc(expected, tree.ID.Compare)
	return slices.Equal(found, expected)
}

// isLikeAnyFile reports whether the main file is all that either side has, and the rules for
// files know better what to do: it is gone from its name, it is no database that SQLite could
// go on writing, or a resolver is to choose a side.
func (c *certifier) isLikeAnyFile(db *database) bool {
	_, local := db.versions()
	if !local.isMainAlone() || !c.versionAt(db.Name).isMainAlone() {
		return false
	}
	if c.v.Lookup(db.Name).Kind != tree.File {
		return true
	}
	if db.hasMain() && !protocol.IsWholePages(local[0].Size) {
		return true
	}
	resolver := c.v.State().Settings.ResolverFor(tree.Path(c.v, db.Name))
	isDecided := !db.hasMain() || resolver == protocol.PreferLocal || resolver == protocol.PreferServer
	return isDecided && !c.follows(db, db.Name)
}

// advance replaces the files at main with the node's, if no commit is lost by that, and
// reports whether it may. A reader's files replace only those that it has started from.
func (c *certifier) advance(db *database, main tree.Link, r tree.Record) bool {
	if !c.follows(db, main) || !c.v.Object(main.Dir).Exists() {
		return false
	}
	c.noteReading(db, main)
	if db.isWritten() || c.hasSeen(db, main) && c.hasContents(db) {
		c.placeDatabase(db, main, r)
	}
	return true
}

// keepDatabase stores the node's files under a name of their own.
func (c *certifier) keepDatabase(db *database, r tree.Record) {
	conflict := protocol.Conflict{ID: r.ID, Kind: protocol.NotRemoved, Name: db.Name, ServerNode: c.otherWriter(db), Record: r, Database: true}
	if !db.hasMain() {
		c.Open(conflict)
		return
	}
	db.Name.Dir, _ = c.reviveDir(db.Name.Dir)
	conflict.Name = db.Name
	names := protocol.DatabaseNames(conflict.Name)
	if !slices.ContainsFunc(names[:], func(name tree.Link) bool { return c.v.Lookup(name).Exists() }) {
		conflict.Kind = protocol.Revived
		wasRemoved := c.v.Object(db.Files[0].Object).Lost == nil
		c.placeDatabase(db, conflict.Name, r)
		if wasRemoved {
			c.Open(conflict)
		}
		return
	}
	conflict.Kind, conflict.KeptName = protocol.BothWrote, c.KeptName(conflict.Name, c.node, protocol.DatabaseSuffixes[1:]...)
	c.placeDatabase(db, conflict.KeptName, r)
	conflict.ID = c.v.Lookup(conflict.KeptName).ID
	c.noteKeptCopy(db, conflict.ID)
	c.Open(conflict)
}

// otherWriter returns the node that has changed a file of the database.
func (c *certifier) otherWriter(db *database) (node string) {
	names := protocol.DatabaseNames(db.Name)
	for i, name := range names[:edit.DataFiles] {
		if server := c.v.Lookup(name); server.Exists() && !db.covers(i, server) {
			node = server.Author
		}
	}
	return node
}
