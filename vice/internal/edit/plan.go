package edit

import (
	"path"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/saves"
)

// Plan is what it takes, besides its kept directory, to put an atomic set in place.
type Plan struct {
	Copies []Copy `cbor:"1,keyasint,omitempty"`
	// Removals and Attributes are in the order of the log.
	Removals   []Removal         `cbor:"2,keyasint,omitempty"`
	Attributes []AttributeChange `cbor:"3,keyasint,omitempty"`
}

// Copy is an object of a kept directory that stands for one outside it.
type Copy struct {
	Original tree.ID `cbor:"1,keyasint"`
	// Was is the copy as it was made, with the set's attributes. What differs since is a later change.
	Was tree.Object `cbor:"2,keyasint"`
	// At is its name that stands for a name which the original has already, if there is one.
	At tree.Link `cbor:"3,keyasint,omitzero"`
	// Written says that the set has stored its contents.
	Written bool `cbor:"4,keyasint,omitzero"`
}

// Removal is a name that a set takes from an object outside its kept directory.
type Removal struct {
	Object tree.ID   `cbor:"1,keyasint"`
	Name   tree.Link `cbor:"2,keyasint,omitzero"`
	// Last says that the object had no other name, so this means wherever it is now.
	Last bool `cbor:"3,keyasint,omitzero"`
	// Moved says that the object goes to where its copy is.
	Moved bool `cbor:"4,keyasint,omitzero"`
	// File says that this also means a file that has replaced the object.
	File bool `cbor:"5,keyasint,omitzero"`
}

// AttributeChange is a value that a set gives to an object outside its kept directory.
type AttributeChange struct {
	Object    tree.ID        `cbor:"1,keyasint"`
	Attribute tree.Attribute `cbor:"2,keyasint"`
	Value     tree.Value     `cbor:"3,keyasint"`
}

// Subject returns the object that a removal means now, and its name.
func (r Removal) Subject(v Volume) (tree.Object, tree.Link) {
	o := v.Object(r.Object)
	if r.File {
		o = saves.Current(v, r.Object, r.Name)
	}
	switch {
	case o.HasLink(r.Name):
		return o, r.Name
	case len(o.Links) > 0 && r.Last:
		return o, o.Links[0]
	default:
		return tree.Object{}, tree.Link{}
	}
}

// Entry is a name in a kept directory, with all that is below it.
type Entry struct {
	Name    tree.Link
	ID      tree.ID
	Entries []Entry
}

// ListTree returns what is at and below name.
func ListTree(v Volume, name tree.Link) Entry {
	o := v.Lookup(name)
	e := Entry{Name: name, ID: o.ID}
	if o.Kind == tree.Dir {
		for _, child := range v.Names(o.ID) {
			e.Entries = append(e.Entries, ListTree(v, tree.Link{Dir: o.ID, Name: child}))
		}
	}
	return e
}

// KeptFiles compares the kept directory of an open SetKept conflict with the volume.
func KeptFiles(v Volume, conflict protocol.Conflict) (files []protocol.KeptFile) {
	conflict, listed := Current(v, conflict), map[string]bool{}
	var compare func(kept Entry, server tree.Object, at string)
	compare = func(kept Entry, server tree.Object, at string) {
		listed[at] = true
		if local := protocol.VersionOf(v.Object(kept.ID)); local != protocol.VersionOf(server) {
			files = append(files, protocol.KeptFile{Path: at, Local: local, Server: protocol.VersionOf(server)})
		}
		for _, e := range kept.Entries {
			compare(e, v.Lookup(tree.Link{Dir: server.ID, Name: e.Name.Name}), path.Join(at, e.Name.Name))
		}
	}
	server := v.Lookup(conflict.Name)
	if conflict.Name.Name == "." {
		server = v.Object(tree.Root)
	}
	compare(ListTree(v, conflict.KeptName), server, conflict.Path)
	for _, removal := range v.Plan(conflict.ID).Removals {
		if o, name := removal.Subject(v); o.Exists() && !listed[tree.Path(v, name)] {
			at := tree.Path(v, name)
			files, listed[at] = append(files, protocol.KeptFile{Path: at, Server: protocol.VersionOf(o)}), true
		}
	}
	slices.SortFunc(files, protocol.KeptFile.Compare)
	return files
}
