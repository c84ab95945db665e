package protocol

import (
	"cmp"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// ConflictRetention is how long a conflict record, and the versions that it
// names, outlive its last change. See Conflict.Expires for those that stay.
const ConflictRetention = 30 * 24 * time.Hour

// ConflictKind says what two nodes did. "Local" is the side that yielded the
// name or was not applied; it is usually the one that reached Vice second.
type ConflictKind string

// The kinds of conflict.
const (
	// BothWrote: two versions of one file.
	BothWrote ConflictKind = "BothWrote"
	// NameTaken: two objects with one name, not both files.
	NameTaken ConflictKind = "NameTaken"
	// Revived: local changed what had been removed, so it is back.
	Revived ConflictKind = "Revived"
	// NotRemoved: local removed what had been changed, so it stays.
	NotRemoved ConflictKind = "NotRemoved"
	// NotMoved: local's rename or link could not be applied.
	NotMoved ConflictKind = "NotMoved"
	// NotSet: local's value of an attribute was not applied.
	NotSet ConflictKind = "NotSet"
	// SetKept: an atomic set of local's met a conflict, so none of it was applied.
	// The kept copy is a directory, and Name the one that has all the changes.
	SetKept ConflictKind = "SetKept"
)

// ConflictState says whether a conflict wants a person's attention.
type ConflictState string

// The states of a conflict.
const (
	Open ConflictState = "Open"
	// Settled is closed by a resolver that preferred one side.
	Settled ConflictState = "Settled"
	// Resolved is closed by a person.
	Resolved ConflictState = "Resolved"
)

// Conflict records what happened when two nodes disagreed.
type Conflict struct {
	ID    tree.ID       `cbor:"1,keyasint"`
	Kind  ConflictKind  `cbor:"2,keyasint"`
	State ConflictState `cbor:"3,keyasint"`
	// Time is that of the last change to the record, by Vice's clock.
	Time int64 `cbor:"4,keyasint"`
	// Name is the name that the conflict is about, and Path its path.
	Name tree.Link `cbor:"5,keyasint"`
	Path string    `cbor:"6,keyasint"`
	// KeptName is the name of the kept copy, if there is one. The copy's ID is
	// the conflict's.
	KeptName tree.Link `cbor:"7,keyasint,omitzero"`
	KeptPath string    `cbor:"8,keyasint,omitzero"`
	// LocalNode and ServerNode made the two sides. ServerNode may be unknown.
	LocalNode  string `cbor:"9,keyasint"`
	ServerNode string `cbor:"10,keyasint,omitzero"`
	// Local and Server are the two sides' contents.
	Local  content.Ref `cbor:"11,keyasint,omitzero"`
	Server content.Ref `cbor:"12,keyasint,omitzero"`
	// Record is the update that met the conflict.
	Record tree.Record `cbor:"13,keyasint"`
	// Resolver is the one that was tried, for BothWrote.
	Resolver Resolver `cbor:"14,keyasint,omitzero"`
	// Database is set if the kept copy is a SQLite database with its companions.
	Database   bool        `cbor:"15,keyasint,omitzero"`
	Companions []Companion `cbor:"16,keyasint,omitempty"`
	// OnlyDir is set if what is Revived is not Record's object, but the directory that it
	// was moved or linked into. Only Vice knows it.
	OnlyDir bool `cbor:"17,keyasint,omitzero"`
	// Cause is the path at which Record met the conflict, for SetKept.
	Cause string `cbor:"18,keyasint,omitzero"`
	// LocalAccess and ServerAccess are what choosing a side gives the file, where that differs
	// from what it has. Only Vice knows them.
	LocalAccess  *tree.Access `cbor:"40,keyasint,omitempty"`
	ServerAccess *tree.Access `cbor:"41,keyasint,omitempty"`
}

// KeptFile is a path at which the two sides of a SetKept conflict differ.
type KeptFile struct {
	Path   string      `cbor:"1,keyasint"`
	Local  FileVersion `cbor:"2,keyasint,omitzero"`
	Server FileVersion `cbor:"3,keyasint,omitzero"`
}

// Compare orders files by path.
func (f KeptFile) Compare(other KeptFile) int { return cmp.Compare(f.Path, other.Path) }

// FileVersion is what one side has at a path. The zero FileVersion is nothing.
type FileVersion struct {
	Kind    tree.Kind   `cbor:"1,keyasint,omitzero"`
	Content content.Ref `cbor:"2,keyasint,omitzero"`
	Target  string      `cbor:"3,keyasint,omitzero"`
}

// VersionOf returns the FileVersion of an object, which need not exist.
func VersionOf(o tree.Object) FileVersion {
	return FileVersion{Kind: o.Kind, Content: o.Content, Target: o.Target}
}

// Companion is the two sides of a file that belongs to a database.
type Companion struct {
	// Suffix is one of DatabaseSuffixes.
	Suffix string      `cbor:"1,keyasint"`
	Local  content.Ref `cbor:"2,keyasint,omitzero"`
	Server content.Ref `cbor:"3,keyasint,omitzero"`
}

// HasKeptCopy reports whether the local side lives on under another name.
func (c Conflict) HasKeptCopy() bool { return c.State == Open && c.KeptName != tree.Link{} }

// Expires reports whether the record goes after ConflictRetention. An open one does not while
// it has a kept copy, or itself holds the only copy of an extended attribute or of contents.
func (c Conflict) Expires() bool {
	holdsData := c.Kind == NotSet && (c.Record.Value.Present || !c.Local.IsZero())
	return !c.HasKeptCopy() && (c.State != Open || !holdsData)
}

// SortConflicts puts the oldest first.
func SortConflicts(all []Conflict) {
	slices.SortStableFunc(all, func(a, b Conflict) int { return cmp.Or(cmp.Compare(a.Time, b.Time), cmp.Compare(a.Path, b.Path)) })
}

// Choice is a person's answer to a conflict.
type Choice string

// The choices.
const (
	KeepLocal  Choice = "local"
	KeepServer Choice = "server"
	// KeepGiven takes contents that the person has supplied.
	KeepGiven Choice = "given"
)

// Resolution closes a conflict.
type Resolution struct {
	Conflict tree.ID
	Choice   Choice
	// Content, for KeepGiven, must be in the volume's chunks.
	Content content.Ref
	// Node is where the person is.
	Node string
}
