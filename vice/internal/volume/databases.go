package volume

import (
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
)

// DatabaseNote implements certify.Volume.
func (v *Volume) DatabaseNote(key tree.ID) certify.DatabaseNote {
	note, isPending := v.pending.databases[key]
	if !isPending {
		note, _ = databases.Get(v.tx, key[:])
	}
	return note
}

// PutDatabaseNote implements certify.Volume.
func (v *Volume) PutDatabaseNote(key tree.ID, note certify.DatabaseNote) {
	v.pending.databases[key], v.changed = note, true
}

func (v *Volume) flushDatabaseNotes() {
	for key, note := range v.pending.databases {
		databases.Put(v.tx, key[:], note)
	}
}

// ExpireDatabaseNotes deletes the notes about databases that are gone.
func (v *Volume) ExpireDatabaseNotes() {
	for key, note := range databases.Scan(v.tx, nil, nil) {
		if !v.Object(note.Main).Exists() {
			databases.Delete(v.tx, key)
		}
	}
}
