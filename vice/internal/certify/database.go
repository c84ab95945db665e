package certify

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// dataFiles counts the first files of a database, which hold its data.
const dataFiles = len(protocol.DatabaseSuffixes) - 1

// database is a set of files that is certified as one: a write-ahead log from
// one node would wreck the main file from another.
type database struct {
	protocol.Database
	created []tree.ID // those of its files that the batch creates
	// written holds what the batch stores in those of its files that it does not remove.
	written map[tree.ID]content.Ref

	judged, diverted bool
	// keptIn is the directory of the last kept set that has changed it.
	keptIn *keptDir
}

// indexDatabases finds the database, if any, of each object of records.
func indexDatabases(all []protocol.Database, records []tree.Record) map[tree.ID]*database {
	byObject, byName := map[tree.ID]*database{}, map[tree.Link]*database{}
	add := func(db *database, id tree.ID) {
		if db != nil && !id.IsZero() && byObject[id] == nil {
			byObject[id] = db
		}
	}
	for _, d := range all {
		db := &database{Database: d, written: map[tree.ID]content.Ref{}}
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

// divertDatabase judges db at its first record, and reports whether the node's
// files have been kept as a set, which leaves their records nothing to do.
func (c *certifier) divertDatabase(db *database, r tree.Record) bool {
	if db.judged {
		return db.diverted
	}
	db.judged = true
	db.Name.Dir = c.target(db.Name.Dir)
	names := protocol.DatabaseNames(db.Name)
	hasMain := !db.Files[0].Object.IsZero()
	c.scratch[names[dataFiles]] = hasMain

	var (
		localChanged, serverChanged, companions bool
		other                                   tree.Object
	)
	for i, file := range db.Files[:dataFiles] {
		server := c.v.Lookup(names[i])
		// With the main file gone there is no set to keep, and a write must not be lost.
		if _, stored := c.stores[file.Object]; !c.contents.Has(file.Local) || stored && !hasMain {
			return false
		}
		companions = companions || i > 0 && file.Local.Size+server.Content.Size > 0

		// What both sides have done is a change of neither: it cannot mix their sets.
		if file.Local == server.Content {
			continue
		}
		if !server.Exists() && slices.Contains(db.created, file.Object) {
			file.Seen = tree.Seen{} // both have removed the file that the node had seen
		}
		if !file.Seen.Covers(server) {
			serverChanged, other = true, server
		}
		localChanged = localChanged || file.Local != file.Seen.Content
	}
	if db.diverted = localChanged && serverChanged && companions && db.hasAllWrites(); db.diverted {
		c.keepDatabase(db, r, other)
	}
	return db.diverted
}

// keepDatabase stores the node's files under a name of their own. other is a
// file that the other side has changed.
func (c *certifier) keepDatabase(db *database, r tree.Record, other tree.Object) {
	conflict := protocol.Conflict{ID: r.ID, Kind: protocol.NotRemoved, Name: db.Name, ServerNode: other.Author, Record: r, Database: true}
	if db.Files[0].Object.IsZero() {
		c.open(conflict)
		return
	}
	conflict.Name.Dir, _ = c.reviveDir(db.Name.Dir)
	names := protocol.DatabaseNames(conflict.Name)
	conflict.Kind = protocol.Revived
	if slices.ContainsFunc(names[:], func(name tree.Link) bool { return c.v.Lookup(name).Exists() }) {
		conflict.Kind, conflict.KeptName = protocol.BothWrote, c.keptName(conflict.Name, c.node, protocol.DatabaseSuffixes[1:]...)
		names = protocol.DatabaseNames(conflict.KeptName)
	}
	for i, file := range db.Files {
		if file.Object.IsZero() {
			continue
		}
		known := c.context[file.Object]
		o := tree.Object{ID: file.Object, Kind: tree.File, Author: c.node, Atime: known.Atime, Mtime: known.Mtime, Ctime: r.Time, Xattrs: known.Xattrs}
		o.Mode, o.UID, o.GID = known.Mode, known.UID, known.GID
		if c.contents.Has(file.Local) {
			o.Content = file.Local
		}
		if c.v.Object(o.ID).Exists() {
			o.ID = r.ID.Derive("kept", protocol.DatabaseSuffixes[i])
			c.redirect(file.Object, o.ID)
		}
		_ = tree.Insert(c.v, o, names[i], r.Time) // the names are free
		if i == 0 && conflict.Kind == protocol.BothWrote {
			conflict.ID = o.ID
		}
	}
	c.open(conflict)
}
