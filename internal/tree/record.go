package tree

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
)

// Op is what a record does.
type Op uint8

// The operations. Their numbers are stored and sent.
const (
	// OpCreate makes an empty object with Traits at To.
	OpCreate Op = iota + 1
	// OpStore gives a file new Content.
	OpStore
	// OpSet changes an Attribute from Was to Value.
	OpSet
	// OpLink gives an object the further name To.
	OpLink
	// OpRemove takes away the name From.
	OpRemove
	// OpRename moves the name From to To, where Replaced may be.
	OpRename
)

func (op Op) String() string {
	if op < OpCreate || op > OpRename {
		return "unknown"
	}
	return [...]string{"create", "store", "set", "link", "remove", "rename"}[op-OpCreate]
}

// Record is one update to a volume, with what its writer believed at the time.
type Record struct {
	ID ID `cbor:"1,keyasint"`
	Op Op `cbor:"2,keyasint"`
	// Time becomes the times that the update sets.
	Time   int64 `cbor:"3,keyasint"`
	Object ID    `cbor:"4,keyasint"`
	Kind   Kind  `cbor:"5,keyasint"`

	From     Link `cbor:"6,keyasint,omitzero"`
	To       Link `cbor:"7,keyasint,omitzero"`
	Replaced ID   `cbor:"8,keyasint,omitzero"`
	// Last says that the Victim had no other name.
	Last bool `cbor:"9,keyasint,omitzero"`

	Traits Traits `cbor:"10,keyasint,omitzero"`

	Attribute Attribute `cbor:"11,keyasint,omitzero"`
	Was       Value     `cbor:"12,keyasint,omitzero"`
	Value     Value     `cbor:"13,keyasint,omitzero"`

	// Content and Seen are filled in when the record is sent. Until then a
	// store refers to the file in the cache.
	Content content.Ref `cbor:"14,keyasint,omitzero"`
	// Seen describes the contents that the record overwrites or removes.
	Seen Seen `cbor:"15,keyasint,omitzero"`
	// Appends says that a store's Content is that of Seen and then only text, with no NUL,
	// that programs have written with O_APPEND.
	Appends bool `cbor:"30,keyasint,omitzero"`

	// Prior describes Object, and ReplacedPrior describes Replaced. Each is nil unless that
	// is a file which other nodes may know, or a directory that is moved or given other access.
	// The records of protocol revision 1 have none.
	Prior         *Prior `cbor:"20,keyasint,omitempty"`
	ReplacedPrior *Prior `cbor:"21,keyasint,omitempty"`
	// Enclosure is that of Object after a store, or a record that ChangesWay.
	Enclosure *Enclosure `cbor:"22,keyasint,omitempty"`
}

// Victim returns the object that loses a name to r, and that name. The ID is
// zero if there is none.
func (r Record) Victim() (ID, Link) {
	if r.Op == OpRemove {
		return r.Object, r.From
	}
	return r.Replaced, r.To
}

// Displacement returns what is left of a rename whose own object is no longer of
// interest: the removal of the object that it replaces.
func (r Record) Displacement() Record {
	return Record{ID: r.ID, Op: OpRemove, Time: r.Time, Object: r.Replaced, Kind: r.Kind, From: r.To, Last: r.Last, Seen: r.Seen, Prior: r.ReplacedPrior}
}

// Names returns the names that r gives or takes.
func (r Record) Names() (names []Link) {
	for _, link := range [...]Link{r.From, r.To} {
		if link != (Link{}) {
			names = append(names, link)
		}
	}
	return names
}

// Touched returns every object that r changes, each once.
func (r Record) Touched() []ID {
	ids := make([]ID, 0, 4)
	for _, id := range [...]ID{r.Object, r.Replaced, r.From.Dir, r.To.Dir} {
		if !id.IsZero() && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// Redirected returns r with each mention of the object from changed to to.
func (r Record) Redirected(from, to ID) Record {
	for _, id := range [...]*ID{&r.Object, &r.Replaced, &r.From.Dir, &r.To.Dir} {
		if *id == from {
			*id = to
		}
	}
	if r.Replaced == r.Object {
		r.Replaced, r.Last, r.ReplacedPrior = ID{}, false, nil
	}
	return r
}

// Seen is what a writer knows of a file's contents. A record that destroys
// contents which its writer had not seen is in conflict.
type Seen struct {
	// Content is the version that the writer started from.
	Content content.Ref `cbor:"1,keyasint,omitzero"`
	// Stores holds, for each of the writer's recent sessions, its newest store
	// of the file. A copy of the writer's cache may have sent it, or an earlier one.
	Stores []ID `cbor:"2,keyasint,omitempty"`
}

// Covers reports whether the writer had seen the contents of o, or a later version that Vice has lost.
func (s Seen) Covers(o Object) bool {
	return o.Content == s.Content || o.Lost.IsNewest(s.Content) || slices.ContainsFunc(s.Stores, func(own ID) bool {
		return own.Session() == o.Version.Session() && o.Version.Compare(own) <= 0
	})
}

// WithStore returns s after the writer has logged the store id.
func (s Seen) WithStore(id ID) Seen {
	stores := slices.DeleteFunc(slices.Clone(s.Stores), func(old ID) bool { return old.Session() == id.Session() })
	stores = append(stores, id)
	s.Stores = stores[max(0, len(stores)-MaxSeenStores):]
	return s
}
