package protocol

import (
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// MaxBatchRecords bounds the records of a batch that is not staged.
const MaxBatchRecords = 8192

// Batch is a part of a node's change log, in log order. It is committed whole or
// not at all. Where it makes, links or renames a file, it also holds that file's
// pending store, so no other node sees the file without its contents.
type Batch struct {
	ID      tree.ID       `cbor:"1,keyasint"`
	Node    string        `cbor:"2,keyasint"`
	Records []tree.Record `cbor:"3,keyasint"`
	// Leading counts the first records, which no record left in the log precedes.
	Leading int `cbor:"4,keyasint,omitzero"`
	// Context holds the objects that the records need, and the directories
	// above them, as the node has them. From it Vice brings back what someone
	// else has removed.
	Context []tree.Object `cbor:"5,keyasint,omitempty"`
	// Databases are the SQLite databases that the records change.
	Databases []Database `cbor:"6,keyasint,omitempty"`
	// Atomic are disjoint sets of the records.
	Atomic []AtomicSet `cbor:"7,keyasint,omitempty"`
	// Lost, unless nil, takes the place of records. Such a batch is always staged, and
	// is refused with one refusal, of the zero record.
	Lost *Lost `cbor:"-"`
	// Revision is the least that a server must speak to be sent the batch. Commit sets it.
	Revision uint32 `cbor:"-"`
}

// AtomicSet is records that apply together. If one of them meets a conflict,
// none applies, and what they have made is kept aside in one directory.
type AtomicSet struct {
	Records []tree.ID `cbor:"1,keyasint"`
}

// What SQLite appends to a database's name for its write-ahead log, its rollback journal and
// the index of the log. The index holds no data: SQLite rebuilds it.
const (
	LogSuffix     = "-wal"
	JournalSuffix = "-journal"
	IndexSuffix   = "-shm"
)

// DatabaseSuffixes are those of each of a database's files.
var DatabaseSuffixes = [...]string{"", LogSuffix, JournalSuffix, IndexSuffix}

// Database is a set of files that only make sense together.
type Database struct {
	// Name is the name of the main file.
	Name tree.Link `cbor:"1,keyasint"`
	// Files are in the order of DatabaseSuffixes.
	Files [len(DatabaseSuffixes)]DatabaseFile `cbor:"2,keyasint"`
	// OnlyRead is set if the files hold the same rows after the batch as before it: SQLite
	// has at most copied its log into the main file, or rolled a journal back.
	OnlyRead bool `cbor:"3,keyasint,omitzero"`
}

// DatabaseFile is one file of a Database. An absent file counts as empty.
type DatabaseFile struct {
	// Object is zero if the node has no such file after the batch.
	Object tree.ID     `cbor:"1,keyasint,omitzero"`
	Seen   tree.Seen   `cbor:"2,keyasint,omitzero"`
	Local  content.Ref `cbor:"3,keyasint,omitzero"`
}

// DatabaseNames returns the names of the files of the database at main.
func DatabaseNames(main tree.Link) (names [len(DatabaseSuffixes)]tree.Link) {
	for i, suffix := range DatabaseSuffixes {
		names[i] = tree.Link{Dir: main.Dir, Name: main.Name + suffix}
	}
	return names
}

// IsWholePages reports whether a database's main file can have that length.
func IsWholePages(size int64) bool { return size > 0 && size%512 == 0 }

// Validate refuses a batch that no Venus would send.
func (b Batch) Validate() error {
	if b.ID.IsZero() || b.Leading < 0 || b.Leading > len(b.Records) || b.Lost != nil && len(b.Records) > 0 {
		return Errorf(ErrInvalid, "the batch has no id, or miscounts its records")
	}
	err := CheckNode(b.Node)
	for _, r := range b.Records {
		if err == nil {
			err = r.Validate()
		}
	}
	for _, o := range b.Context {
		if err == nil {
			err = validateContext(o)
		}
	}
	for _, d := range b.Databases {
		if err == nil {
			err = d.validate()
		}
	}
	if err == nil {
		err = errors.Join(validateSets(b.Atomic), b.Lost.validate())
	}
	if err != nil {
		return Errorf(ErrInvalid, "invalid batch: %v", err)
	}
	return nil
}

func validateContext(o tree.Object) error {
	if len(o.Links) == 0 && o.ID != tree.Root {
		return errors.New("an object of the context has no name")
	}
	return o.Validate()
}

// validateSets lets a set name records that the batch lacks: the log may have cancelled them.
func validateSets(sets []AtomicSet) error {
	setOf := map[tree.ID]int{}
	for i, set := range sets {
		for _, record := range set.Records {
			if other, found := setOf[record]; found && other != i {
				return errors.New("a record is in two atomic sets")
			}
			setOf[record] = i
		}
	}
	return nil
}

func (d Database) validate() error {
	if tree.CheckName(d.Name.Name) != nil {
		return errors.New("a database has an invalid name")
	}
	for _, file := range d.Files {
		if len(file.Seen.Stores) > tree.MaxSeenStores || file.Local.Validate() != nil || file.Seen.Content.Validate() != nil {
			return errors.New("a database has invalid contents")
		}
	}
	return nil
}

// Outcome is what became of a batch. Records that it does not refuse are done:
// each was applied, or is kept in a conflict record. A refused batch has changed
// nothing, and stays refused: its records need a new batch.
type Outcome struct {
	// Stamp is the volume's stamp with the batch committed.
	Stamp     uint64     `cbor:"1,keyasint"`
	Redirects []Redirect `cbor:"2,keyasint,omitempty"`
	Refusals  []Refusal  `cbor:"3,keyasint,omitempty"`
}

// Reason returns the first reason that a refusal gives, if any does.
func (o Outcome) Reason() string {
	for _, refusal := range o.Refusals {
		if refusal.Reason != "" {
			return refusal.Reason
		}
	}
	return ""
}

// Redirect says that what the node knows as From is To at Vice: From was
// merged into To, or To is the kept copy of the node's version.
type Redirect struct {
	From tree.ID `cbor:"1,keyasint"`
	To   tree.ID `cbor:"2,keyasint"`
}

// Refusal is a record that had no effect and stays in the node's log.
type Refusal struct {
	Record tree.ID `cbor:"1,keyasint"`
	// Reason is for people. It is empty if other records are at fault.
	Reason string `cbor:"2,keyasint,omitzero"`
}
