package tree

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
)

// Aspect is a part of an object that changes apart from the others.
type Aspect int

// The aspects. Every commit of an object counts as a change of its Times.
const (
	Names Aspect = iota
	Contents
	// Attributes are the mode, the owner, the group and the extended attributes.
	Attributes
	Times
	// Aspects is their number.
	Aspects
)

// Ages say, for each aspect but Times, how many stamps before an object's own it last changed.
// Zero is also the answer if that is unknown. With them, two states of an object from histories
// that have parted can be merged without the state at which they parted.
type Ages [Times]uint64

// ChangedAt returns the stamp at which an aspect of the object last changed, or a later one.
func (o Object) ChangedAt(a Aspect) uint64 {
	if a == Times {
		return o.Stamp
	}
	return o.Stamp - min(o.Ages[a], o.Stamp)
}

// Agrees reports whether two states of an object are the same in one aspect.
func (o Object) Agrees(other Object, a Aspect) bool {
	switch a {
	case Names:
		return len(o.Links) == len(other.Links) && !slices.ContainsFunc(o.Links, func(l Link) bool { return !other.HasLink(l) })
	case Contents:
		return o.Content == other.Content
	case Attributes:
		return o.Access() == other.Access() && maps.Equal(o.Xattrs, other.Xattrs)
	default:
		return o.Atime == other.Atime && o.Mtime == other.Mtime && o.Ctime == other.Ctime
	}
}

// Succeeding returns o as the state that follows old at stamp.
func (o Object) Succeeding(old Object, stamp uint64) Object {
	o.Stamp, o.Ages = stamp, Ages{}
	for a := range Times {
		if o.Exists() && old.Exists() && o.Agrees(old, a) {
			o.Ages[a] = stamp - old.ChangedAt(a)
		}
	}
	return o
}

// LostVersion is the note on a file that has had a later version than Vice has, in a history
// that Vice has lost. No node has brought its bytes back. It is replaced, never changed in place.
type LostVersion struct {
	Content content.Ref `cbor:"1,keyasint,omitzero"`
	// IsOverwritten says that a node which had seen the version has written the file since.
	IsOverwritten bool `cbor:"2,keyasint,omitzero"`
}

// IsNewest reports whether the lost version is the given one, and nothing has followed it. l may be nil.
func (l *LostVersion) IsNewest(version content.Ref) bool {
	return l != nil && !l.IsOverwritten && l.Content == version
}

// After returns the note once a writer that had seen a version has stored the file. l may be nil.
func (l *LostVersion) After(seen content.Ref) *LostVersion {
	switch {
	case l.IsNewest(seen):
		return &LostVersion{Content: l.Content, IsOverwritten: true}
	case l != nil && l.IsOverwritten:
		return l
	default:
		return nil
	}
}
