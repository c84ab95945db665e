package sharing

import (
	"path"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// paths finds the paths by which delegations know names and objects, within one transaction.
type paths struct {
	c *cache.Cache
	// before, unless nil, puts objects where the kernel may still have found them.
	before *displaced
	// unknown is a directory that was on the way to a path, and is not cached.
	unknown tree.ID
}

// links returns the names of an object, or the last that it had here.
func (p *paths) links(id tree.ID) []tree.Link {
	if p.before != nil {
		if link, isFound := p.before.find(id); isFound {
			return []tree.Link{link}
		}
	}
	e := p.c.Entry(id)
	switch {
	case e == nil:
		return nil
	case e.Local == nil:
		return e.Base.Links
	case len(e.Local.Links) == 0 && e.LastName != tree.Link{}:
		return []tree.Link{e.LastName}
	}
	return e.Local.Links
}

// ofName returns the path of a name. All the files of a SQLite database have that of the main one.
func (p *paths) ofName(link tree.Link) delegation.Path {
	link, _ = sqliteset.MainName(link)
	names := append(make([]string, 0, 8), link.Name)
	for link.Dir != tree.Root && len(names) <= tree.MaxDepth {
		links := p.links(link.Dir)
		if len(links) == 0 {
			if p.c.Entry(link.Dir) == nil {
				p.unknown = link.Dir
			}
			names = append(names, link.Dir.String())
			break
		}
		link, _ = sqliteset.MainName(links[0])
		names = append(names, link.Name)
	}
	names = append(names, "")
	slices.Reverse(names)
	return delegation.Path(strings.Join(names, "/"))
}

// ofObject returns the path that stands for an object's contents and attributes, if it has a
// name. For a directory that is "." within it, so that its entries are not needed too.
func (p *paths) ofObject(id tree.ID) (path delegation.Path, hasName bool) {
	if id != tree.Root {
		links := p.links(id)
		if len(links) == 0 {
			return "", false
		}
		path = p.ofName(links[0])
	}
	if p.c.Object(id).Kind == tree.Dir {
		path = path.Child(".")
	}
	return path, true
}

// mostLinks bounds the names of a file that a change to it concerns.
const mostLinks = 4

// allOfObject returns the path that ofObject does, and then those of a file's further names.
func (p *paths) allOfObject(id tree.ID) []delegation.Path {
	first, hasName := p.ofObject(id)
	if !hasName {
		return nil
	}
	all, links := []delegation.Path{first}, p.links(id)
	for i := 1; i < min(len(links), mostLinks); i++ {
		all = append(all, p.ofName(links[i]))
	}
	return all
}

// ofRecord calls visit for each path that a record changes.
func (p *paths) ofRecord(r tree.Record, visit func(delegation.Path)) {
	for _, name := range r.Names() {
		visit(p.ofName(name))
	}
	if r.Op == tree.OpCreate || r.Op == tree.OpSet && r.Kind == tree.Dir && r.Attribute.IsTime() {
		return
	}
	for _, id := range [...]tree.ID{r.Object, r.Replaced} {
		for _, path := range p.allOfObject(id) {
			if mayOpenDir(r) {
				path = path.Parent()
			}
			visit(path)
		}
	}
}

// mayOpenDir reports whether r changes the access of a closed directory, which concerns all that is in it.
func mayOpenDir(r tree.Record) bool {
	return r.Op == tree.OpSet && r.ChangesWay() && r.Prior != nil && !r.Prior.Access.With(r.Attribute, r.Was).AdmitsOthers()
}

// Shown returns a path as people know it.
func Shown(p delegation.Path) string { return path.Clean("./" + string(p)) }
