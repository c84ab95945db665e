package tree

import "errors"

// Access is the attributes that say who may do what with an object.
type Access struct {
	Mode uint32 `cbor:"1,keyasint,omitzero"`
	UID  uint32 `cbor:"2,keyasint,omitzero"`
	GID  uint32 `cbor:"3,keyasint,omitzero"`
}

// Access returns the mode, the owner and the group.
func (t Traits) Access() Access { return Access{Mode: t.Mode, UID: t.UID, GID: t.GID} }

// WithAccess returns the object with another mode, owner and group.
func (o Object) WithAccess(a Access) Object {
	o.Mode, o.UID, o.GID = a.Mode, a.UID, a.GID
	return o
}

// With returns a after attribute has been set to v. Other attributes leave it as it is.
func (a Access) With(attribute Attribute, v Value) Access {
	return Object{}.WithAccess(a).With(attribute, v).Access()
}

// AccessAttributes are the parts of Access.
var AccessAttributes = [...]Attribute{Mode, UID, GID}

// IsAccess reports whether the attribute is a part of Access.
func (a Attribute) IsAccess() bool { return a == Mode || a == UID || a == GID }

// Prior is what a writer knew of a file when it logged a record about it. Vice compares
// that with what it has, to find what other nodes have done to the file meanwhile. A Prior
// is shared between copies of its record, so it is replaced, never changed in place.
type Prior struct {
	// Stamp is that of the last state of the file that the writer had from Vice, and
	// Access is as in that state. For a directory it is the stamp up to which the writer
	// had heard of all changes to the volume.
	Stamp  uint64 `cbor:"1,keyasint,omitzero"`
	Access Access `cbor:"2,keyasint,omitzero"`
	// Name is a name that the file had, for a record that takes none from it.
	Name Link `cbor:"3,keyasint,omitzero"`
	// Seen describes the file's contents, for a record whose own Seen does not.
	Seen Seen `cbor:"4,keyasint,omitzero"`
}

func (p *Prior) validate() error {
	switch {
	case p == nil:
		return nil
	case p.Access.Mode&^modeBits != 0 || len(p.Seen.Stores) > MaxSeenStores:
		return errors.New("a record describes an impossible file")
	case p.Name != Link{}:
		return errors.Join(p.Name.validate(), p.Seen.Content.Validate())
	default:
		return p.Seen.Content.Validate()
	}
}

// Change says which node's commit has changed something.
type Change struct {
	Stamp uint64 `cbor:"1,keyasint,omitzero"`
	Node  string `cbor:"2,keyasint,omitzero"`
}

// Succession is the note on a file that a program has replaced with a new version. The
// file is gone, or is kept as a backup.
type Succession struct {
	// Name is where the file was saved, and Backup where the old version was moved to, if anywhere.
	Name   Link `cbor:"1,keyasint"`
	Backup Link `cbor:"2,keyasint,omitzero"`
	// By is the new version. It is zero until that has reached Vice.
	By ID `cbor:"3,keyasint,omitzero"`
	// Until then Node is the node that is saving, and Prior is what it knew of the file.
	Node  string `cbor:"4,keyasint,omitzero"`
	Prior *Prior `cbor:"5,keyasint,omitempty"`
	// IsCarried says that the backup has contents which the saver had not seen, and that
	// By has been given them too.
	IsCarried bool `cbor:"6,keyasint,omitzero"`
}

// IsPending reports whether the new version has yet to reach Vice. s may be nil.
func (s *Succession) IsPending() bool { return s != nil && s.By.IsZero() }
