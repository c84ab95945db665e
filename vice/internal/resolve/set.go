package resolve

import (
	"fmt"
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
	"github.com/kubecoda/kubecoda/vice/internal/permit"
)

// setResolver resolves an open SetKept conflict. It remembers its first failure.
type setResolver struct {
	*resolver
	// copies are those of the plan that are still in the kept directory, by their IDs.
	copies map[tree.ID]edit.Copy
	// parked has the names in the kept directory at which moved originals wait for their own.
	parked map[tree.ID][]tree.Link
	// granted are the objects whose mode, owner or group the set itself changes.
	granted map[tree.ID]bool

	// files are the versions that the closed record keeps, and saved their contents.
	files []protocol.KeptFile
	saved map[content.Ref]bool
	err   error
}

func (r *resolver) resolveSet(choice protocol.Choice) error {
	s := &setResolver{
		resolver: r, copies: map[tree.ID]edit.Copy{}, parked: map[tree.ID][]tree.Link{}, granted: map[tree.ID]bool{},
		files: edit.KeptFiles(r.v, r.conflict), saved: map[content.Ref]bool{{}: true},
	}
	for _, file := range s.files {
		s.saved[file.Local.Content], s.saved[file.Server.Content] = true, true
	}
	switch kept := edit.ListTree(r.v, r.conflict.KeptName); choice {
	case protocol.KeepServer:
		s.drop(kept)
	case protocol.KeepLocal:
		s.putInPlace(kept, r.v.Plan(r.conflict.ID))
	default:
		return protocol.Errorf(protocol.ErrInvalid, "the conflict at %q is about a set of changes: keep local or server, after any edits in %q", r.conflict.Path, r.conflict.KeptPath)
	}
	r.v.PutKeptFiles(r.conflict.ID, s.files)
	return s.err
}

func (s *setResolver) do(r tree.Record) {
	r.Time = s.now
	if err := s.Perform(r); err != nil && s.err == nil {
		s.err = protocol.Errorf(protocol.ErrInvalid, "cannot %s %q as %s did: %v; move what you want out of %q, and keep server",
			r.Op, s.pathOf(r.Object), s.conflict.LocalNode, err, s.conflict.KeptPath)
	}
}

func (s *setResolver) pathOf(id tree.ID) string {
	if links := s.v.Object(id).Links; len(links) > 0 {
		return tree.Path(s.v, links[0])
	}
	return "."
}

// save keeps in the record a version that is about to go.
func (s *setResolver) save(o tree.Object) {
	if !s.saved[o.Content] {
		s.files, s.saved[o.Content] = append(s.files, protocol.KeptFile{Path: s.pathOf(o.ID), Server: protocol.VersionOf(o)}), true
	}
}

func (s *setResolver) drop(e edit.Entry) {
	for _, child := range e.Entries {
		s.drop(child)
	}
	s.do(tree.Record{Op: tree.OpRemove, Object: e.ID, From: e.Name})
}

func (s *setResolver) putInPlace(kept edit.Entry, plan edit.Plan) {
	present := map[tree.ID]bool{}
	mark(kept, present)
	copyOf := map[tree.ID]tree.ID{}
	for _, c := range plan.Copies {
		if present[c.Was.ID] {
			s.copies[c.Was.ID], copyOf[c.Original] = c, c.Was.ID
		}
	}
	for _, change := range plan.Attributes {
		id := change.Object
		if !s.v.Object(id).Exists() {
			id = copyOf[id]
		}
		if !id.IsZero() {
			s.do(tree.Record{Op: tree.OpSet, Object: id, Attribute: change.Attribute, Value: change.Value})
			s.granted[id] = s.granted[id] || change.Attribute.IsAccess()
		}
	}
	s.takeNames(plan.Removals, copyOf, kept.ID)
	s.place(kept, s.conflict.Name)
}

// takeNames carries out removals. What is to get another name is parked in the directory parking.
func (s *setResolver) takeNames(removals []edit.Removal, copyOf map[tree.ID]tree.ID, parking tree.ID) {
	var dirs []tree.ID
	for i, removal := range removals {
		switch o, name := removal.Subject(s.v); {
		case !o.Exists():
		case !copyOf[o.ID].IsZero() && (removal.Moved || !removal.Last && len(o.Links) == 1):
			// Moves can trade names, so each object gives up its own before any takes another.
			spot := s.KeptName(tree.Link{Dir: parking, Name: fmt.Sprint(i)}, s.node)
			s.do(tree.Record{Op: tree.OpRename, Object: o.ID, From: name, To: spot})
			s.parked[o.ID] = append(s.parked[o.ID], spot)
		case removal.Moved && removal.Last: // its copy has been removed since, by the set or by a person
		case o.Kind == tree.Dir:
			dirs = append(dirs, o.ID)
		case !removal.Moved || len(o.Links) > 1:
			s.save(o)
			s.do(tree.Record{Op: tree.OpRemove, Object: o.ID, From: name})
		}
	}
	s.removeEmpty(dirs)
}

// removeEmpty removes directories, the deepest first. One stays with what others have put in it.
func (s *setResolver) removeEmpty(dirs []tree.ID) {
	depths := map[tree.ID]int{}
	for _, id := range dirs {
		depths[id] = len(tree.Ancestry(s.v, id))
	}
	slices.SortStableFunc(dirs, func(a, b tree.ID) int { return depths[b] - depths[a] })
	for _, id := range dirs {
		if o := s.v.Object(id); o.Exists() && s.v.IsEmpty(id) {
			s.do(tree.Record{Op: tree.OpRemove, Object: id, From: o.Links[0]})
		}
	}
}

func mark(e edit.Entry, ids map[tree.ID]bool) {
	ids[e.ID] = true
	for _, child := range e.Entries {
		mark(child, ids)
	}
}

// place puts what a kept directory has at e in the volume at name. An original that
// still exists takes the changes of its copy, and so keeps its other names and what
// other nodes have added to it.
func (s *setResolver) place(e edit.Entry, name tree.Link) {
	o, copied := s.v.Object(e.ID), s.copies[e.ID]
	heir := s.v.Object(copied.Original)
	isWritten := copied.Written || o.Content != copied.Was.Content
	other := s.v.Lookup(name)
	common, canUnite := permit.Common(other.Access(), o.Access())
	switch {
	case heir.Exists() && heir.Kind == o.Kind:
		isNew := e.Name != copied.At && o.Kind != tree.Dir
		if e.Name == name { // its directory has been put in place with it
			e.Name = s.KeptName(name, s.node)
			s.Move(o, name, e.Name)
		}
		s.inherit(heir, o, copied, isWritten)
		s.giveName(heir.ID, name, isNew)
	case o.Kind == tree.Dir && other.Kind == tree.Dir && other.ID != o.ID && canUnite:
		heir = other
		s.SetAccess(other.ID, common)
	case o.Kind != tree.Dir && e.Name == copied.At && !isWritten: // only the other side has changed it, by removing it
	default:
		heir = o
		if name != e.Name {
			s.clear(name)
			s.do(tree.Record{Op: tree.OpRename, Object: o.ID, From: e.Name, To: name})
		}
	}
	for _, child := range e.Entries {
		s.place(child, tree.Link{Dir: heir.ID, Name: child.Name.Name})
	}
	if heir.ID == o.ID {
		return
	}
	if len(o.Links) == 1 {
		s.unpark(heir.ID)
	}
	s.do(tree.Record{Op: tree.OpRemove, Object: o.ID, From: e.Name})
}

// inherit gives an original the contents of its copy o, and what has been set on o since it was kept.
func (s *setResolver) inherit(original, o tree.Object, copied edit.Copy, isWritten bool) {
	if isWritten {
		s.save(original)
		s.Rewrite(original, o.Content, s.conflict.ID, o.Mtime)
		if access, ok := permit.Withhold(original.Access(), o.Access()); !s.granted[original.ID] {
			if !ok {
				access = o.Access()
			}
			s.SetAccess(original.ID, access)
		}
	}
	attributes := slices.Clone(tree.AccessAttributes[:])
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(copied.Was.Xattrs)), slices.Sorted(maps.Keys(o.Xattrs))) {
		attributes = append(attributes, tree.Attribute(name))
	}
	for _, a := range attributes {
		if o.Get(a) != copied.Was.Get(a) {
			s.do(tree.Record{Op: tree.OpSet, Object: original.ID, Attribute: a, Value: o.Get(a)})
		}
	}
}

// giveName moves a parked original to name. One that is not parked gets it as a further name, if isNew.
func (s *setResolver) giveName(id tree.ID, name tree.Link, isNew bool) {
	spots := s.parked[id]
	switch {
	case s.v.Object(id).HasLink(name):
	case len(spots) > 0:
		s.clear(name)
		s.do(tree.Record{Op: tree.OpRename, Object: id, From: spots[0], To: name})
		s.parked[id] = spots[1:]
	case isNew:
		s.clear(name)
		s.do(tree.Record{Op: tree.OpLink, Object: id, To: name})
	}
}

// unpark takes the spots from an original that has got all its names.
func (s *setResolver) unpark(id tree.ID) {
	for _, spot := range s.parked[id] {
		s.do(tree.Record{Op: tree.OpRemove, Object: id, From: spot})
	}
	delete(s.parked, id)
}

// clear frees a name. A directory that has entries is kept beside it.
func (s *setResolver) clear(name tree.Link) {
	switch o := s.v.Lookup(name); {
	case !o.Exists():
	case s.v.IsEmpty(o.ID):
		s.save(o)
		s.do(tree.Record{Op: tree.OpRemove, Object: o.ID, From: name})
	default:
		kept := s.KeptName(name, o.Author)
		s.Move(o, name, kept)
		conflict, found := s.v.Conflict(o.ID)
		if !found || !conflict.HasKeptCopy() {
			conflict = protocol.Conflict{ID: o.ID, Kind: protocol.NameTaken, Name: name, LocalNode: o.Author, ServerNode: s.conflict.LocalNode}
		}
		conflict.KeptName = kept
		s.Open(conflict)
	}
}
