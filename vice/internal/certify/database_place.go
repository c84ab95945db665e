package certify

import (
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
)

// placeDatabase makes the files at main, and at its companions' names, equal to the node's.
//
// The node is not redirected to a kept copy. SQLite finds the companions by name, so a program
// whose main file had moved would put its journal beside the other side's, or remove that
// side's log. The node goes on under the old names, and its next batch advances the kept copy.
func (c *certifier) placeDatabase(db *database, main tree.Link, r tree.Record) {
	isLive := main == db.Name
	for i, name := range protocol.DatabaseNames(main) {
		file, there := db.Files[i], c.v.Lookup(name)
		switch {
		case there.Exists() && there.Kind != tree.File: // only at the name of the index
			continue
		case file.Object.IsZero():
			c.clearName(there, name)
			continue
		case !there.Exists():
			there = c.insertDatabaseFile(db, i, name, r)
		case i > 0 && isLive && there.ID != file.Object && there.Content != file.Local:
			// Another node's companion may have another owner.
			c.clearName(there, name)
			there = c.insertDatabaseFile(db, i, name, r)
		}
		c.fillDatabaseFile(there, file, r)
		db.placed[file.Object] = there.ID
	}
	o := c.v.Lookup(main)
	if conflict, found := c.v.Conflict(o.ID); found && conflict.HasKeptCopy() {
		c.v.PutConflict(edit.Current(c.v, conflict))
	}
	if isLive && db.hasMain() {
		c.redirect(db.Files[0].Object, o.ID)
	}
}

func (c *certifier) clearName(o tree.Object, name tree.Link) {
	if o.Exists() {
		c.Unlink(o, name)
	}
}

// insertDatabaseFile gives a free name to an empty file with the attributes of the node's.
func (c *certifier) insertDatabaseFile(db *database, i int, name tree.Link, r tree.Record) tree.Object {
	id := db.Files[i].Object
	known := c.context[id]
	if name != protocol.DatabaseNames(db.Name)[i] || c.v.Object(id).Exists() {
		id = r.ID.Derive("kept", protocol.DatabaseSuffixes[i])
	}
	o := tree.Object{ID: id, Kind: tree.File, Author: c.node, Atime: known.Atime, Mtime: known.Mtime, Ctime: r.Time, Xattrs: known.Xattrs}
	o.Mode, o.UID, o.GID = known.Mode, known.UID, known.GID
	_ = tree.Insert(c.v, o, name, r.Time) // the name is free
	return c.v.Object(id)
}

// fillDatabaseFile gives o the contents of the node's file.
func (c *certifier) fillDatabaseFile(o tree.Object, file protocol.DatabaseFile, r tree.Record) {
	// A node takes its own stores as seen, and has not seen those that went to a kept copy there.
	if store, stored := c.stores[o.ID]; stored && o.ID == file.Object && store.Content == file.Local {
		_ = c.Perform(*store) // it is a file
	} else if c.contents.Has(file.Local) {
		c.Rewrite(o, file.Local, r.ID, max(r.Time, o.Mtime))
	}
}
