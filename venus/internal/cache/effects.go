package cache

import (
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Effects are the consequences of a transaction outside the store.
type Effects struct {
	Invalidation
	Orphans   []Orphan
	Redirects []Redirected
	Displaced []Displaced
	// Discarded are the blobs that have gone to the trash.
	Discarded []uint64
	// Filled are those that hold a version which they did not before.
	Filled []uint64
	// Outdated are the files that had a copy here, and now have a newer version.
	Outdated []tree.ID
	// Grown is set if more entries are Watched.
	Grown bool
	// HoardDirty is set if there is a new Suspect or Want.
	HoardDirty bool
}

// Invalidation is what the kernel must forget.
type Invalidation struct {
	// Names lead elsewhere now, or nowhere, or somewhere at last.
	Names []Name
	// Nodes have other attributes now. Each comes with a directory that it is in.
	Nodes []Placed
	// Pages are the files whose open blobs hold other bytes now, and the directories whose
	// listings have other inode numbers.
	Pages []Node
}

// Name is a directory entry as the kernel knows it.
type Name struct {
	Dir  Node
	Name string
	// HasSameNode is set if the name leads where it did, and only the file's copy has become
	// stale or current. IsOpen then says whether programs have that file open.
	HasSameNode bool `cbor:",omitzero"`
	IsOpen      bool `cbor:",omitzero"`
}

// Displaced is an object that has lost a name, other than by a call of the kernel.
type Displaced struct {
	Object tree.ID
	From   tree.Link
	// IsMovedDir is set for a directory that has another name now.
	IsMovedDir bool
}

// Placed is a Node and a directory that holds it, or 0.
type Placed struct{ Node, Dir Node }

// Orphan is a Node that no name leads to any more. Programs may still use it.
type Orphan struct {
	Node   Node
	Object tree.Object
	Copy   Copy
	// Name is the last that led to it.
	Name tree.Link
}

// Watch makes Flush report the changes from here on that programs can see. The
// kernel knows of those that it has asked for, and of no others.
func (c *Cache) Watch() {
	if c.watch == nil {
		c.watch = &watch{looks: map[Node]look{}, leads: map[tree.Link]lead{}}
	}
}

// watch remembers how things looked before their first change. A nil watch
// remembers nothing.
type watch struct {
	looks map[Node]look
	leads map[tree.Link]lead
}

// look is what the kernel may have cached of a Node.
type look struct {
	tree.Traits
	atime, mtime, ctime, size int64
	links                     uint32
	stale                     bool
}

func lookOf(e *Entry) look {
	if e == nil {
		return look{}
	}
	o := e.View()
	l := look{Traits: o.Traits, atime: o.Atime, mtime: o.Mtime, ctime: o.Ctime, size: o.Content.Size, links: o.LinkCount(), stale: e.IsStale()}
	if e.Copy.Unsent {
		l.size = e.Copy.Size
	}
	return l
}

// lead is where a name leads. The kernel must look a stale file up anew, for a
// new version may come under a new Node.
type lead struct {
	object tree.ID
	node   Node
	stale  bool
}

func leadOf(e *Entry) lead {
	if e == nil {
		return lead{}
	}
	return lead{object: e.ID(), node: e.Node, stale: e.IsStale()}
}

func (w *watch) entry(c *Cache, e *Entry) {
	if w == nil {
		return
	}
	if _, seen := w.looks[e.Node]; seen {
		return
	}
	if e.Node != 0 {
		w.looks[e.Node] = lookOf(e)
	}
	for _, links := range [...][]tree.Link{e.View().Links, e.Base.Links} {
		for _, link := range links {
			w.name(c, link)
		}
	}
}

func (w *watch) name(c *Cache, link tree.Link) {
	if w == nil {
		return
	}
	if _, seen := w.leads[link]; !seen {
		w.leads[link] = leadOf(c.Find(link))
	}
}

// merge says that what the kernel knows of the directory from is about to stand
// for the directory to.
func (w *watch) merge(c *Cache, from, to tree.ID) {
	if w == nil {
		return
	}
	for _, dir := range [...]tree.ID{from, to} {
		for child := range c.Children(dir, 0) {
			w.name(c, tree.Link{Dir: from, Name: child.Name})
		}
	}
	for link, before := range w.leads {
		if link.Dir == from {
			w.leads[tree.Link{Dir: to, Name: link.Name}] = before
		}
	}
}

func (c *Cache) kernelName(link tree.Link) Name {
	name := Name{Name: link.Name}
	if dir := c.Entry(link.Dir); dir != nil {
		name.Dir = dir.Node
	}
	return name
}

func (w *watch) report(c *Cache, effects *Effects) {
	if w == nil {
		return
	}
	for link, before := range w.leads {
		now := leadOf(c.Find(link))
		if name := c.kernelName(link); name.Dir != 0 && (now.node != before.node || now.stale != before.stale) {
			name.HasSameNode = now.node == before.node
			name.IsOpen = name.HasSameNode && c.usage(now.node) != Unused
			effects.Names = append(effects.Names, name)
		}
		if now.node != before.node && now.object != before.object && !before.object.IsZero() {
			o := c.Object(before.object)
			effects.Displaced = append(effects.Displaced, Displaced{Object: before.object, From: link, IsMovedDir: o.Exists() && o.Kind == tree.Dir})
		}
	}
	for node, before := range w.looks {
		e := c.ByNode(node)
		if before == (look{}) || lookOf(e) == before {
			continue
		}
		placed := Placed{Node: node}
		if e != nil && len(e.View().Links) > 0 {
			placed.Dir = c.kernelName(e.View().Links[0]).Dir
		}
		effects.Nodes = append(effects.Nodes, placed)
	}
}
