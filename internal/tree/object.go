package tree

import (
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/content"
)

// Kind is the type of an object.
type Kind uint8

// The kinds of object. Their numbers are stored and sent.
const (
	File Kind = iota + 1
	Dir
	Symlink
	FIFO
	Socket
	CharDevice
	BlockDevice
)

func (k Kind) String() string {
	switch k {
	case File:
		return "file"
	case Dir:
		return "directory"
	case Symlink:
		return "symlink"
	default:
		return "special file"
	}
}

// Link is one name of an object. Name is bytes, in no particular encoding.
type Link struct {
	Dir  ID     `cbor:"1,keyasint"`
	Name string `cbor:"2,keyasint"`
}

// Traits are what an object is given when it is created.
type Traits struct {
	// Mode holds the permission, set-ID and sticky bits.
	Mode uint32 `cbor:"1,keyasint,omitzero"`
	UID  uint32 `cbor:"2,keyasint,omitzero"`
	GID  uint32 `cbor:"3,keyasint,omitzero"`
	// Target is where a symlink points.
	Target string `cbor:"4,keyasint,omitzero"`
	// Device is the number of a device file.
	Device uint32 `cbor:"5,keyasint,omitzero"`
}

// Object is a file, a directory or the like. Copies share Links and Xattrs,
// so those are replaced, never changed in place.
type Object struct {
	Traits

	ID    ID     `cbor:"6,keyasint"`
	Kind  Kind   `cbor:"7,keyasint,omitzero"`
	Links []Link `cbor:"8,keyasint,omitempty"`
	// Times are Unix nanoseconds by the writer's clock. They decide nothing but later times.
	Atime  int64             `cbor:"9,keyasint,omitzero"`
	Mtime  int64             `cbor:"10,keyasint,omitzero"`
	Ctime  int64             `cbor:"11,keyasint,omitzero"`
	Xattrs map[string]string `cbor:"12,keyasint,omitempty"`
	// Subdirs counts the directories in a directory.
	Subdirs uint32      `cbor:"13,keyasint,omitzero"`
	Content content.Ref `cbor:"14,keyasint,omitzero"`
	// Version is the record that stored Content.
	Version ID `cbor:"15,keyasint,omitzero"`
	// Appended counts the bytes at the end of Content that stores with Appends have added
	// since the last other store. Only Vice knows it.
	Appended int64 `cbor:"30,keyasint,omitzero"`
	// Author is the node that last created, wrote or moved the object.
	Author string `cbor:"16,keyasint,omitzero"`
	// Stamp is the volume's version stamp at the object's last commit.
	Stamp uint64 `cbor:"17,keyasint,omitzero"`
	Ages  Ages   `cbor:"18,keyasint,omitzero"`

	// Only Vice knows these. LastSet is the last change to an attribute.
	LastSet    Change      `cbor:"40,keyasint,omitzero"`
	Succession *Succession `cbor:"41,keyasint,omitempty"`
	// WayChanges are its moves and links, and for a directory the changes to its access.
	WayChanges Changes      `cbor:"42,keyasint,omitzero"`
	Enclosed   *Enclosed    `cbor:"43,keyasint,omitempty"`
	Lost       *LostVersion `cbor:"44,keyasint,omitempty"`
}

// NewRoot returns the top directory of a new volume. Anyone may write in it,
// as in an emptyDir.
func NewRoot(now int64) Object {
	return Object{ID: Root, Kind: Dir, Traits: Traits{Mode: 0o777}, Atime: now, Mtime: now, Ctime: now}
}

// Exists reports whether the object is in the tree: the zero Object and one
// that has lost its last name are not.
func (o Object) Exists() bool { return len(o.Links) > 0 || o.ID == Root }

// HasLink reports whether link is one of the object's names.
func (o Object) HasLink(link Link) bool { return slices.Contains(o.Links, link) }

// LinkCount is the object's st_nlink.
func (o Object) LinkCount() uint32 {
	if o.Kind == Dir && o.Exists() {
		return 2 + o.Subdirs
	}
	return uint32(len(o.Links))
}

// Objects finds objects by ID.
type Objects interface {
	// Object returns the object id, or one that does not exist.
	Object(id ID) Object
}

// Ancestry returns dir and the directories above it, nearest first, without
// the root. It stops early at a directory that objects lacks.
func Ancestry(objects Objects, dir ID) (chain []Object) {
	for dir != Root && len(chain) < MaxDepth {
		o := objects.Object(dir)
		if len(o.Links) == 0 {
			break
		}
		chain = append(chain, o)
		dir = o.Links[0].Dir
	}
	return chain
}

// Within reports whether dir is top or lies below it.
func Within(objects Objects, dir, top ID) bool {
	return slices.ContainsFunc(Ancestry(objects, dir), func(o Object) bool { return o.ID == top })
}

// Path returns the path of link from the root, without a leading slash. Where
// objects lacks a directory on the way, the path starts with "…".
func Path(objects Objects, link Link) string {
	names := []string{link.Name}
	for _, dir := range Ancestry(objects, link.Dir) {
		link = dir.Links[0]
		names = append(names, link.Name)
	}
	if link.Dir != Root {
		names = append(names, "…")
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}
