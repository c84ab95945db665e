// Package edit changes a volume on behalf of one node, and keeps its conflict records in step
// with the tree. It has what certification and the resolution of conflicts share.
package edit

import (
	"fmt"
	"unicode/utf8"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// DataFiles counts the first files of a database, which hold its data.
const DataFiles = len(protocol.DatabaseSuffixes) - 1

// Volume is the state that an Editor reads and changes.
type Volume interface {
	tree.Store
	// Names returns the names in a directory, sorted.
	Names(dir tree.ID) []string
	// State follows the changes made so far.
	State() protocol.Volume
	Conflict(id tree.ID) (protocol.Conflict, bool)
	PutConflict(c protocol.Conflict)
	DeleteConflict(id tree.ID)
	// An open SetKept conflict has a plan, and one that is resolved has its files.
	Plan(conflict tree.ID) Plan
	PutPlan(conflict tree.ID, plan Plan)
	PutKeptFiles(conflict tree.ID, files []protocol.KeptFile)
}

// Editor makes the changes of one commit.
type Editor struct {
	v    Volume
	node string
	now  int64
	// Opened has the conflicts that Open has stored, in order.
	Opened []tree.ID
	// crowded has the last number that KeptName gave beside a name with many kept copies.
	crowded map[tree.Link]int
	// Redated are the files that have been given the time of a merge.
	Redated map[tree.ID]bool
}

// New returns an Editor for changes that node makes at the time now.
func New(v Volume, node string, now int64) *Editor {
	return &Editor{v: v, node: node, now: now, crowded: map[tree.Link]int{}, Redated: map[tree.ID]bool{}}
}

// ThisChange returns the commit that the changes will be.
func (e *Editor) ThisChange() tree.Change {
	return tree.Change{Stamp: e.v.State().Stamp + 1, Node: e.node}
}

// Perform applies r by the rules of the tree.
func (e *Editor) Perform(r tree.Record) error {
	victim, _ := r.Victim()
	var left []protocol.Conflict
	if r.From != (tree.Link{}) {
		for _, id := range [...]tree.ID{r.Object, r.Replaced} {
			if conflict, found := e.v.Conflict(id); found && conflict.HasKeptCopy() {
				left = append(left, Current(e.v, conflict))
			}
		}
	}
	if err := tree.Apply(e.v, r); err != nil {
		return err
	}
	if r.Op != tree.OpSet {
		e.sign(r.Object)
		e.sign(victim)
	} else if o := e.v.Object(r.Object); o.Kind == tree.File && r.Attribute != tree.Atime && r.Attribute != tree.Ctime {
		o.LastSet = e.ThisChange()
		e.v.Put(o)
	}
	// Whoever removes or renames a kept copy has dealt with its conflict.
	for _, conflict := range left {
		if !e.v.Object(conflict.ID).HasLink(conflict.KeptName) {
			e.Close(conflict)
		}
	}
	return nil
}

func (e *Editor) sign(id tree.ID) {
	if o := e.v.Object(id); !o.ID.IsZero() && o.Author != e.node {
		o.Author = e.node
		e.v.Put(o)
	}
}

// Unlink takes a name from o. The caller has made sure that the tree allows it.
func (e *Editor) Unlink(o tree.Object, name tree.Link) {
	_ = e.Perform(tree.Record{Op: tree.OpRemove, Object: o.ID, From: name, Time: e.now})
}

// Move gives o another name, which the caller has made sure that it can have.
func (e *Editor) Move(o tree.Object, from, to tree.Link) {
	_ = tree.Apply(e.v, tree.Record{Op: tree.OpRename, Object: o.ID, From: from, To: to, Time: e.now})
}

// Rewrite gives a file contents that came about through cause, and that no
// node can claim to have seen. A node may have seen the time mtime on the file.
func (e *Editor) Rewrite(file tree.Object, contents content.Ref, cause tree.ID, mtime int64) {
	if contents != file.Content {
		_ = e.Perform(tree.Record{Op: tree.OpStore, ID: cause.Derive("rewrite"), Object: file.ID, Content: contents, Time: e.now})
		e.Redate(file.ID, max(mtime, file.Mtime))
	}
}

// Redate is for a file whose name leads some node to other contents than before. The file gets the
// present time, so that make builds from it again, and in any case a later one than seen.
func (e *Editor) Redate(id tree.ID, seen int64) {
	if o := e.v.Object(id); o.Kind == tree.File && o.Exists() {
		e.SetMtime(o, max(o.Mtime, tree.After(seen, e.now)))
		e.Redated[id] = true
	}
}

// CatchUp is for a file that takes the place of the node's version. That node must not see the time go back.
func (e *Editor) CatchUp(id tree.ID, version tree.Object) {
	switch o := e.v.Object(id); {
	case o.Kind != tree.File || !o.Exists():
	case o.Content != version.Content:
		e.Redate(id, version.Mtime)
	case o.Mtime < version.Mtime:
		e.SetMtime(o, version.Mtime)
	}
}

// SetMtime gives o a modification time, and a change time that is no earlier.
func (e *Editor) SetMtime(o tree.Object, mtime int64) {
	o.Mtime, o.Ctime = mtime, max(o.Ctime, mtime)
	e.v.Put(o)
}

// SetAccess gives an object a mode, an owner and a group.
func (e *Editor) SetAccess(id tree.ID, access tree.Access) {
	o := e.v.Object(id)
	for _, a := range tree.AccessAttributes {
		if value := o.WithAccess(access).Get(a); value != o.Get(a) {
			_ = e.Perform(tree.Record{Op: tree.OpSet, Time: e.now, Object: id, Attribute: a, Value: value})
		}
	}
}

// Open stores a new conflict record.
func (e *Editor) Open(conflict protocol.Conflict) {
	if conflict.State == "" {
		conflict.State = protocol.Open
	}
	if conflict.LocalNode == "" {
		conflict.LocalNode = e.node
	}
	conflict.Time = e.now
	conflict.Path = tree.Path(e.v, conflict.Name)
	e.v.PutConflict(Current(e.v, conflict))
	e.Opened = append(e.Opened, conflict.ID)
}

// Close marks a conflict as resolved.
func (e *Editor) Close(conflict protocol.Conflict) {
	conflict.State, conflict.Time = protocol.Resolved, e.now
	e.v.PutConflict(conflict)
}

// Current returns an open conflict with its paths and contents as they are now.
func Current(v tree.Store, conflict protocol.Conflict) protocol.Conflict {
	if conflict.State == protocol.Open && v.Object(conflict.Name.Dir).Exists() {
		conflict.Path = tree.Path(v, conflict.Name)
	}
	if !conflict.HasKeptCopy() {
		return conflict
	}
	conflict.KeptPath = tree.Path(v, conflict.KeptName)
	local, server := v.Object(conflict.ID), v.Lookup(conflict.Name)
	conflict.Local, conflict.Server = local.Content, server.Content
	conflict.LocalAccess, conflict.ServerAccess = AccessOf(local), AccessOf(server)
	conflict.Companions = nil
	if conflict.Database {
		kept, names := protocol.DatabaseNames(conflict.KeptName), protocol.DatabaseNames(conflict.Name)
		for i := 1; i < DataFiles; i++ {
			if local, server := v.Lookup(kept[i]).Content, v.Lookup(names[i]).Content; !local.IsZero() || !server.IsZero() {
				conflict.Companions = append(conflict.Companions, protocol.Companion{Suffix: protocol.DatabaseSuffixes[i], Local: local, Server: server})
			}
		}
	}
	return conflict
}

// AccessOf returns the access of o, or nil if it does not exist.
func AccessOf(o tree.Object) *tree.Access {
	if !o.Exists() {
		return nil
	}
	return new(o.Access())
}

// KeptName returns a free name beside name for node's version. It stays free,
// and short enough, with any of suffixes after it.
func (e *Editor) KeptName(name tree.Link, node string, suffixes ...string) tree.Link {
	const maxNode, many = 100, 100
	room := tree.MaxName
	for _, suffix := range suffixes {
		room = min(room, tree.MaxName-len(suffix))
	}
	// Names that start alike are shortened to the same.
	stem := tree.Link{Dir: name.Dir, Name: shorten(name.Name, room/2)}
	for n := e.crowded[stem] + 1; ; n++ {
		if n >= many {
			e.crowded[stem] = n
		}
		tag := fmt.Sprintf(".conflict-%.*s-%d", maxNode, node, n)
		kept := tree.Link{Dir: name.Dir, Name: shorten(name.Name, room-len(tag)) + tag}
		free := !e.v.Lookup(kept).Exists()
		for _, suffix := range suffixes {
			free = free && !e.v.Lookup(tree.Link{Dir: kept.Dir, Name: kept.Name + suffix}).Exists()
		}
		if free {
			return kept
		}
	}
}

// shorten cuts name to at most n bytes, and not within a UTF-8 character.
func shorten(name string, n int) string {
	if len(name) <= n {
		return name
	}
	for back := range utf8.UTFMax {
		if utf8.RuneStart(name[n-back]) {
			return name[:n-back]
		}
	}
	return name[:n]
}
