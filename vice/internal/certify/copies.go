package certify

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
)

// maxFilled bounds the objects that one batch copies out of the directories that its
// kept sets have moved. One record can move millions.
const maxFilled = 100_000

// copyID returns the ID of the copy that a set makes of an object. Its first half
// depends on the original alone, for isCopyOf.
func copyID(original, set tree.ID) tree.ID {
	id, second := original.Derive("copy"), set.Derive("copy")
	copy(id[8:], second[8:])
	return id
}

func isCopyOf(id, original tree.ID) bool {
	derived := original.Derive("copy")
	return slices.Equal(id[:8], derived[:8])
}

// original returns what id is a copy of, if a set of this batch has made it as one, or else id.
func (c *certifier) original(id tree.ID) tree.ID {
	if k := c.keptBy[id]; k != nil && k.copies[id] != nil {
		return k.copies[id].Original
	}
	return id
}

// own returns the object that stands for id in the kept directory, if there is one yet.
func (k *keptDir) own(id tree.ID) tree.Object {
	if k.keptBy[id] != k {
		id = k.copyOf[k.original(id)]
	}
	return k.v.Object(id)
}

// source returns an object as Vice has it, or else as the node has.
func (k *keptDir) source(id tree.ID) tree.Object {
	if o := k.v.Object(id); o.Exists() {
		return o
	}
	return k.context[k.original(id)]
}

// place returns the name in the kept directory that stands for name.
func (k *keptDir) place(name tree.Link) tree.Link {
	return tree.Link{Dir: k.dir(name.Dir), Name: name.Name}
}

// dir returns the directory that stands for id, having made it if need be. Without
// context the top has to do.
func (k *keptDir) dir(id tree.ID) tree.ID {
	id = k.target(id)
	if o := k.own(id); o.Kind == tree.Dir && o.Exists() {
		return o.ID
	}
	source := k.source(k.original(id))
	if source.Kind != tree.Dir || len(source.Links) == 0 || k.entered[source.ID] {
		return k.top
	}
	k.entered[source.ID] = true // which ends a cycle in a false context
	name := k.place(source.Links[0])
	delete(k.entered, source.ID)
	if k.makes[source.ID] && !k.v.Object(source.ID).Exists() {
		source.Links, source.Subdirs = nil, 0
		return k.insertAt(source, name).ID
	}
	return k.insertCopy(k.newCopy(source), name).ID
}

// inPlace returns the object that stands for id, having copied it to the place of its original if need be.
func (k *keptDir) inPlace(id tree.ID) tree.Object {
	if o := k.own(id); o.Exists() {
		return o
	}
	source := k.source(id)
	switch {
	case source.Kind == tree.Dir:
		return k.v.Object(k.dir(id))
	case len(source.Links) == 0:
		return tree.Object{}
	}
	name := source.Links[0]
	if known := k.context[k.original(id)].Links; len(known) > 0 && source.HasLink(known[0]) {
		name = known[0]
	}
	name = k.place(name)
	return k.insertCopy(k.copyFile(id), name)
}

// copyFile returns a new copy, as yet nameless, of anything but a directory. It has
// the node's contents if Vice has those. Its ID is zero if there is nothing to copy.
func (k *keptDir) copyFile(id tree.ID) tree.Object {
	source, known := k.source(id), k.context[k.original(id)]
	if len(source.Links) == 0 || source.Kind == tree.Dir {
		return tree.Object{}
	}
	isAtVice := k.v.Object(id).Exists()
	switch store, stored := k.stores[k.original(id)]; {
	case source.Kind != tree.File || stored && isAtVice: // the store is judged against what Vice has
	case stored:
		source.Content, source.Version = store.Content, store.ID
	case known.Kind == tree.File && k.contents.Has(known.Content):
		source.Content, source.Version = known.Content, known.Version
	case !isAtVice:
		return tree.Object{}
	}
	return k.newCopy(source)
}

// newCopy returns a nameless copy of source, open to nobody whom either side keeps out.
func (k *keptDir) newCopy(source tree.Object) tree.Object {
	original := k.original(source.ID)
	o := source
	o.ID, o.Links, o.Subdirs, o.Author, o.Succession = copyID(original, k.id), nil, 0, k.node, nil
	for k.v.Object(o.ID).Exists() {
		o.ID = o.ID.Derive("taken")
	}
	if known := k.context[original]; known.Kind == o.Kind {
		o.Mode &= widestMode(known)
	}
	k.copyOf[original], k.copies[o.ID], k.keptBy[o.ID] = o.ID, &edit.Copy{Original: original, Was: o}, k
	return o
}

// insertCopy gives a copy the name that stands for its original's.
func (k *keptDir) insertCopy(o tree.Object, name tree.Link) tree.Object {
	if o = k.insertAt(o, name); o.Exists() {
		k.copies[o.ID].At = o.Links[0]
	}
	return o
}

// insertAt gives o the further name name, or the nearest thing to it that it can have.
func (k *keptDir) insertAt(o tree.Object, name tree.Link) tree.Object {
	if o.ID.IsZero() {
		return o
	}
	if tree.CheckPlace(k.v, o, name) != nil { // it is too deep, and leaves the directories that guard it
		name.Dir, o.Mode = k.top, o.Mode&0o700
	}
	k.keptBy[o.ID] = k
	_ = tree.Insert(k.v, o, k.free(name), k.now) // the name is free
	return k.v.Object(o.ID)
}

// vacate returns a name that the set gives, having moved aside any copy that is
// there only because the other side has put its original there.
func (k *keptDir) vacate(name tree.Link) tree.Link {
	o := k.v.Lookup(name)
	if copied := k.copies[o.ID]; copied != nil && copied.At == name {
		copied.At = k.KeptName(name, k.node)
		k.Move(o, name, copied.At)
	}
	return name
}

func (k *keptDir) free(name tree.Link) tree.Link {
	if k.v.Lookup(name).Exists() {
		return k.KeptName(name, k.node)
	}
	return name
}

// fill copies into dir what the set has left alone in its original, which the set has
// moved. The original keeps it all, so what does not fit in the volume is left out.
func (k *keptDir) fill(dir, original tree.ID) {
	for _, name := range k.v.Names(original) {
		from, to := tree.Link{Dir: original, Name: name}, tree.Link{Dir: dir, Name: name}
		child, state := k.v.Lookup(from), k.v.State()
		if k.filled++; k.filled > maxFilled {
			return
		}
		o := k.own(child.ID)
		switch capacity := state.Settings.Capacity; {
		case k.taken[from] || k.keptBy[child.ID] != nil || k.v.Lookup(to).Exists():
		case o.Exists() && o.Kind != tree.Dir && len(o.Links) < tree.MaxLinks:
			k.insertAt(o, to)
		case !o.Exists() && (capacity == 0 || state.Bytes+child.Content.Size <= capacity):
			o = k.insertCopy(k.newCopy(child), to)
		}
		if o.Kind == tree.Dir && o.HasLink(to) && !k.taken[from] {
			k.fill(o.ID, child.ID)
		}
	}
}
