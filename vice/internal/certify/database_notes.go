package certify

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
)

// maxEquivalents bounds the versions of one database that are known to hold the same rows.
// A checkpoint gives the same bytes on every node, so there are seldom more than three.
const maxEquivalents = 32

// databaseVersion is the contents of the files that hold a database's data. An absent file
// counts as empty, as it does for SQLite.
type databaseVersion [edit.DataFiles]content.Ref

func (v databaseVersion) isMainAlone() bool { return v == databaseVersion{v[0]} }

// DatabaseNote is what Vice remembers about a database, for as long as its main file exists.
// Without it a node meets one more conflict, and nothing is lost.
type DatabaseNote struct {
	Main tree.ID `cbor:"1,keyasint"`
	// Equivalents are versions that readers have made of each other. They hold the same rows.
	Equivalents []databaseVersion `cbor:"2,keyasint,omitempty"`
}

func (c *certifier) versionAt(main tree.Link) (version databaseVersion) {
	names := protocol.DatabaseNames(main)
	for i := range version {
		version[i] = c.v.Lookup(names[i]).Content
	}
	return version
}

// equivalentsAt returns the versions that hold the same rows as the one at main, which is among them.
func (c *certifier) equivalentsAt(main tree.Link) []databaseVersion {
	current := c.versionAt(main)
	known := c.v.DatabaseNote(c.v.Lookup(main).ID).Equivalents
	if !slices.Contains(known, current) {
		return []databaseVersion{current}
	}
	return known
}

// hasSameRows reports whether others have only read the database at main since the node took it.
func (c *certifier) hasSameRows(db *database, main tree.Link) bool {
	for _, name := range protocol.DatabaseNames(main) {
		if o := c.v.Lookup(name); o.Exists() && o.Kind != tree.File {
			return false
		}
	}
	before, _ := db.versions()
	return slices.Contains(c.equivalentsAt(main), before)
}

// noteReading remembers that the node's files hold the same rows as those at main, if it
// has started from those rows and only read them.
func (c *certifier) noteReading(db *database, main tree.Link) {
	before, after := db.versions()
	known, id := c.equivalentsAt(main), c.v.Lookup(main).ID
	if db.isWritten() || id.IsZero() || !slices.Contains(known, before) || slices.Contains(known, after) {
		return
	}
	known = append(slices.Clone(known), after)
	if len(known) > maxEquivalents {
		known = slices.Delete(known, 1, 2) // the first is the writer's own
	}
	c.v.PutDatabaseNote(id, DatabaseNote{Main: id, Equivalents: known})
}

// keptCopyKey is the key of the note that names a node's last kept copy of a database.
func (c *certifier) keptCopyKey(db *database) tree.ID {
	return db.Name.Dir.Derive("kept database", db.Name.Name, c.node)
}

func (c *certifier) noteKeptCopy(db *database, main tree.ID) {
	c.v.PutDatabaseNote(c.keptCopyKey(db), DatabaseNote{Main: main})
}

// lastKeptCopy returns the name of the node's last kept copy of a database that it still has.
func (c *certifier) lastKeptCopy(db *database) (main tree.Link, found bool) {
	kept := c.v.Object(c.v.DatabaseNote(c.keptCopyKey(db)).Main)
	if !kept.Exists() || !db.hasMain() {
		return main, false
	}
	// People may have renamed it, perhaps to a name that leaves no room for the suffixes.
	for _, name := range protocol.DatabaseNames(kept.Links[0]) {
		if tree.CheckName(name.Name) != nil {
			return main, false
		}
	}
	return kept.Links[0], true
}
