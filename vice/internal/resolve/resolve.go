// Package resolve carries out what a person has chosen for a conflict.
package resolve

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
	"github.com/kubecoda/kubecoda/vice/internal/permit"
	"github.com/kubecoda/kubecoda/vice/internal/saves"
)

// Contents are the volume's file contents.
type Contents interface {
	Has(ref content.Ref) bool
}

// Apply carries out a person's choice. The record stays, closed, with the
// versions that it had. After an error v must not be committed.
func Apply(v edit.Volume, contents Contents, resolution protocol.Resolution, now int64) error {
	conflict, found := v.Conflict(resolution.Conflict)
	if !found {
		return protocol.Errorf(protocol.ErrNoConflict, "the volume has no conflict %s", resolution.Conflict)
	}
	r := &resolver{Editor: edit.New(v, resolution.Node, now), v: v, node: resolution.Node, now: now, conflict: edit.Current(v, conflict)}
	r.noteCompanions()
	var err error
	switch {
	case conflict.Kind == protocol.SetKept && conflict.HasKeptCopy():
		err = r.resolveSet(resolution.Choice)
	case resolution.Choice == protocol.KeepLocal:
		err = r.keepLocal()
	case resolution.Choice == protocol.KeepServer:
		err = r.keepServer()
	case resolution.Choice != protocol.KeepGiven:
		err = protocol.Errorf(protocol.ErrInvalid, "unknown choice %.50q", resolution.Choice)
	case !contents.Has(resolution.Content):
		err = protocol.Errorf(content.ErrMissing, "Vice does not have the given contents")
	case conflict.State != protocol.Open:
		err = r.reconsider(resolution.Content, r.accessFor(resolution.Content))
	default:
		err = r.keepContents(resolution.Content, r.accessFor(resolution.Content))
	}
	if err == nil {
		r.Close(r.conflict)
	}
	return err
}

type resolver struct {
	*edit.Editor
	v        edit.Volume
	node     string
	now      int64
	conflict protocol.Conflict
}

// noteCompanions puts in the record the logs of a database that only one side has.
func (r *resolver) noteCompanions() {
	c := &r.conflict
	if !c.Database || c.State != protocol.Open || c.HasKeptCopy() {
		return
	}
	for i, name := range r.names(c.Name)[:edit.DataFiles] {
		companion := protocol.Companion{Suffix: protocol.DatabaseSuffixes[i]}
		switch contents := r.v.Lookup(name).Content; {
		case i == 0 || contents.IsZero():
			continue
		case c.Kind == protocol.Revived:
			companion.Local = contents
		default:
			companion.Server = contents
		}
		c.Companions = append(c.Companions, companion)
	}
}

func (r *resolver) keepServer() error {
	switch c := r.conflict; {
	case c.HasKeptCopy():
		return r.removeAll(c.KeptName)
	case c.State != protocol.Open:
		return r.reconsider(c.Server, c.ServerAccess)
	case c.OnlyDir:
		return r.takeBack()
	case c.Kind == protocol.Revived:
		return r.removeSubject()
	case c.Kind == protocol.NotSet && c.ServerAccess != nil:
		o := r.subject()
		r.SetAccess(o.ID, o.Access().With(tree.Mode, tree.Value{Number: int64(c.ServerAccess.Mode)}))
		return nil
	default:
		return nil // the server's side is in force
	}
}

func (r *resolver) keepLocal() error {
	c := r.conflict
	switch {
	case c.HasKeptCopy() && c.Kind == protocol.BothWrote && !c.Database && r.v.Lookup(c.Name).Kind == tree.File:
		r.takeXattrs()
		return r.keepContents(c.Local, c.LocalAccess)
	case c.HasKeptCopy():
		return r.promoteKeptCopy()
	case c.State != protocol.Open:
		return r.reconsider(c.Local, c.LocalAccess)
	case c.Kind == protocol.NotRemoved:
		return r.removeSubject()
	case c.Kind == protocol.NotMoved || c.Kind == protocol.NotSet:
		return r.replay()
	default:
		return nil // the local side is in force
	}
}

// reconsider puts back a version of a conflict that is closed already.
func (r *resolver) reconsider(version content.Ref, access *tree.Access) error {
	c := &r.conflict
	if c.Kind != protocol.BothWrote || c.Database {
		return protocol.Errorf(protocol.ErrInvalid, "the conflict at %q is closed; export it to get its versions", c.Path)
	}
	if current := r.v.Lookup(c.Name).Content; current != c.Local && current != c.Server && current != version {
		return protocol.Errorf(protocol.ErrInvalid, "%q has changed since its conflict was closed; export the conflict to get its versions", c.Path)
	}
	return r.keepContents(version, access)
}

// accessFor returns the access for contents that a person has supplied, which may hold
// parts of both versions, or nil if the file is to keep its own.
func (r *resolver) accessFor(contents content.Ref) *tree.Access {
	switch c := r.conflict; {
	case c.Kind != protocol.BothWrote || c.LocalAccess == nil || c.ServerAccess == nil:
		return nil
	case contents == c.Server:
		return c.ServerAccess
	case contents == c.Local:
		return c.LocalAccess
	default:
		common, _ := permit.Common(*c.ServerAccess, *c.LocalAccess)
		return &common
	}
}

// takeXattrs gives the file the extended attributes of its kept copy, as far as they fit.
func (r *resolver) takeXattrs() {
	kept, file := r.v.Object(r.conflict.ID), r.v.Lookup(r.conflict.Name)
	for _, name := range slices.Sorted(maps.Keys(kept.Xattrs)) {
		a := tree.Attribute(name)
		_ = r.Perform(tree.Record{Op: tree.OpSet, Time: r.now, Object: file.ID, Attribute: a, Value: kept.Get(a)})
	}
}

// subject returns the object of the conflict's record, or the version that has replaced it since.
func (r *resolver) subject() tree.Object {
	if record := r.conflict.Record; record.Kind == tree.File {
		return saves.Current(r.v, record.Object, r.conflict.Name)
	}
	return r.v.Object(r.conflict.Record.Object)
}

// keepContents writes contents to the file that the conflict is about: in place, so
// that its other names have them too, unless the conflict is over this name alone.
// The file gets access, unless that is nil.
func (r *resolver) keepContents(contents content.Ref, access *tree.Access) error {
	c := &r.conflict
	file := r.v.Lookup(c.Name)
	if file.Kind != tree.File {
		return protocol.Errorf(protocol.ErrInvalid, "%q is not a file", c.Path)
	}
	if c.State == protocol.Open {
		c.Server = file.Content
	}
	if kept := r.v.Object(c.ID); c.HasKeptCopy() && kept.Kind == tree.File && !c.Database && c.Record.Op != tree.OpStore && len(file.Links) > 1 {
		r.Rewrite(kept, contents, c.ID, r.now)
		return r.promoteKeptCopy()
	}
	r.Rewrite(file, contents, c.ID, r.now)
	if access != nil {
		r.SetAccess(file.ID, *access)
	}
	for _, name := range r.names(c.Name)[1:] {
		if err := r.remove(name); err != nil {
			return err
		}
	}
	if c.HasKeptCopy() {
		return r.removeAll(c.KeptName)
	}
	return nil
}

func (r *resolver) promoteKeptCopy() error {
	replaced := r.v.Lookup(r.conflict.Name)
	r.Redate(r.conflict.ID, replaced.Mtime)
	if err := r.removeAll(r.conflict.Name); err != nil {
		return err
	}
	names := r.names(r.conflict.Name)
	for i, kept := range r.names(r.conflict.KeptName) {
		if o := r.v.Lookup(kept); o.Exists() {
			r.Move(o, kept, names[i])
		}
	}
	return nil
}

// replay applies the record that was not, to the object as it is now.
func (r *resolver) replay() error {
	record := r.conflict.Record
	record.Time, record.Replaced = r.now, tree.ID{}
	o := r.subject()
	if o.Exists() {
		record.Object = o.ID
	}
	if record.Op == tree.OpRename && len(o.Links) > 0 && !o.HasLink(record.From) {
		record.From = o.Links[0]
	}
	if err := r.Perform(record); err != nil {
		return protocol.Errorf(protocol.ErrInvalid, "cannot %s %q as %s did: %v", record.Op, r.conflict.Path, r.conflict.LocalNode, err)
	}
	return nil
}

// takeBack undoes a move or a link into a directory that the other side had removed.
func (r *resolver) takeBack() error {
	done := r.conflict.Record
	o := r.v.Object(done.Object)
	undo := tree.Record{Op: tree.OpRename, Object: o.ID, From: done.To, To: done.From, Time: r.now}
	switch {
	case !o.HasLink(done.To):
		return nil
	case done.Op == tree.OpLink && len(o.Links) == 1:
		return protocol.Errorf(protocol.ErrInvalid, "%q has become its file's only name; move or remove it yourself", r.conflict.Path)
	case done.Op == tree.OpLink:
		undo.Op = tree.OpRemove
	}
	if err := r.Perform(undo); err != nil {
		return protocol.Errorf(protocol.ErrInvalid, "cannot move %q back: %v", r.conflict.Path, err)
	}
	return nil
}

// removeSubject removes the object that one side wanted gone, and keeps its
// last contents in the record.
func (r *resolver) removeSubject() error {
	c := &r.conflict
	o := r.subject()
	if c.Database {
		o = r.v.Lookup(c.Name)
	}
	if len(o.Links) == 0 {
		return nil
	}
	if c.Kind == protocol.Revived {
		c.Local = o.Content
	} else {
		c.Server = o.Content
	}
	if o.HasLink(c.Name) {
		return r.removeAll(c.Name)
	}
	return r.removeAll(o.Links[0])
}

// names returns name and, for a database, the names of its companions.
func (r *resolver) names(name tree.Link) []tree.Link {
	if !r.conflict.Database {
		return []tree.Link{name}
	}
	names := protocol.DatabaseNames(name)
	return names[:]
}

func (r *resolver) removeAll(main tree.Link) error {
	for _, name := range r.names(main) {
		if err := r.remove(name); err != nil {
			return err
		}
	}
	return nil
}

func (r *resolver) remove(name tree.Link) error {
	o := r.v.Lookup(name)
	if o.Kind == tree.Dir && !r.v.IsEmpty(o.ID) {
		return protocol.Errorf(protocol.ErrInvalid, "that would remove the directory %q, which is not empty; move or remove its files first", tree.Path(r.v, name))
	}
	if o.Exists() {
		r.Unlink(o, name)
	}
	return nil
}
