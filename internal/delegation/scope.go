// Package delegation defines the rights that Vice lends to connected nodes, so that they
// share a volume as programs share one disk.
//
// A node that holds a delegation may write or lock within it without asking. Before Vice
// lends a conflicting one it recalls the first, whose holder sends what it has changed
// there. Delegations are advisory: a node that cannot get one goes on without it, and
// certification catches the result.
//
// Delegations name paths, not objects. Whatever changes the object at a path needs that
// path, so a holder that has caught up with Vice knows what is there.
package delegation

import (
	"slices"
	"strings"
)

// Rights is a set of things that a node may do.
type Rights uint8

// The rights. Their numbers are sent.
const (
	// Append adds whole lines to a file. Several nodes may have it, as Vice merges their lines.
	Append Rights = 1 << iota
	change
	// ShareLock grants shared locks to programs. Several nodes may have it.
	ShareLock
	excludeLock

	// Write makes any change to names, attributes and contents.
	Write = Append | change
	// Lock grants locks of both kinds to programs.
	Lock = ShareLock | excludeLock
	All  = Write | Lock
)

// Has reports whether r includes all of other.
func (r Rights) Has(other Rights) bool { return r&other == other }

// Conflicts reports whether two nodes cannot have r and other at one path.
func (r Rights) Conflicts(other Rights) bool { return r&other.excluded() != 0 }

// excluded returns the rights that other nodes cannot have beside r.
func (r Rights) excluded() (others Rights) {
	for _, pair := range [...]struct{ held, excludes Rights }{{Append, change}, {change, Write}, {ShareLock, excludeLock}, {excludeLock, Lock}} {
		if r.Has(pair.held) {
			others |= pair.excludes
		}
	}
	return others
}

// IsShared reports whether several nodes can have r at one path.
func (r Rights) IsShared() bool { return !r.Conflicts(r) }

// Path is a place in a volume and all that lies below it. Each name is preceded by a slash,
// so the volume's root is the empty Path.
type Path string

// Child returns the path of name within p.
func (p Path) Child(name string) Path { return p + "/" + Path(name) }

// Parent returns the path that has p as a child. The root is its own parent.
func (p Path) Parent() Path { return p[:max(0, strings.LastIndexByte(string(p), '/'))] }

// Contains reports whether other is p or lies below it.
func (p Path) Contains(other Path) bool {
	return strings.HasPrefix(string(other), string(p)) && (len(other) == len(p) || other[len(p)] == '/')
}

// Overlaps reports whether either path contains the other.
func (p Path) Overlaps(other Path) bool { return p.Contains(other) || other.Contains(p) }

// Scope is rights at a path.
type Scope struct {
	Path   Path
	Rights Rights
}

// Includes reports whether s has all of other.
func (s Scope) Includes(other Scope) bool {
	return s.Rights.Has(other.Rights) && s.Path.Contains(other.Path)
}

// Conflicts reports whether two nodes cannot hold s and other at once.
func (s Scope) Conflicts(other Scope) bool {
	return s.Rights.Conflicts(other.Rights) && s.Path.Overlaps(other.Path)
}

// Conflict reports whether any of a conflicts with any of b.
func Conflict(a, b []Scope) bool {
	return slices.ContainsFunc(a, func(s Scope) bool { return slices.ContainsFunc(b, s.Conflicts) })
}

// Delegation is what Vice has lent in answer to one request. Its slices are replaced, never
// changed in place.
type Delegation struct {
	// ID is that of the request, which the node has numbered.
	ID uint64
	// Scopes is empty once the delegation has been returned.
	Scopes []Scope
	// Except are what other nodes may hold within Scopes. Nothing that conflicts with them is lent.
	Except []Scope
}

// Covers reports whether d lends need.
func (d Delegation) Covers(need Scope) bool {
	includes := func(s Scope) bool { return s.Includes(need) }
	return slices.ContainsFunc(d.Scopes, includes) && !slices.ContainsFunc(d.Except, need.Conflicts)
}

// Blocks reports whether d must be recalled before another node can have want.
func (d Delegation) Blocks(want Scope) bool {
	for _, held := range d.Scopes {
		if !held.Conflicts(want) {
			continue
		}
		common := max(held.Path, want.Path) // the deeper one
		remaining := held.Rights
		for _, except := range d.Except {
			if except.Path.Contains(common) {
				remaining &^= except.Rights.excluded()
			}
		}
		if remaining.Conflicts(want.Rights) {
			return true
		}
	}
	return false
}

// Yield returns what is left of d once it no longer blocks any of wanted.
//
// Shared rights only become exceptions, so a reader takes little from a writer. For the
// others, d shrinks to the widest paths that contain one of inUse and nothing that is wanted.
func (d Delegation) Yield(wanted []Scope, inUse []Path) Delegation {
	for _, want := range wanted {
		switch {
		case !d.Blocks(want):
		case want.Rights.IsShared() && len(d.Except) < MaxExceptions:
			d.Except = append(slices.Clip(d.Except), want)
		default:
			d = d.around(want, inUse)
		}
	}
	return d
}

func (d Delegation) around(want Scope, inUse []Path) Delegation {
	var kept []Scope
	isKept := map[Path]bool{}
	for _, held := range d.Scopes {
		if !held.Conflicts(want) {
			kept = append(kept, held)
			continue
		}
		for _, path := range inUse {
			if !held.Path.Contains(path) || path.Overlaps(want.Path) {
				continue
			}
			for !path.Parent().Contains(want.Path) {
				path = path.Parent()
			}
			if !isKept[path] {
				kept, isKept[path] = append(kept, Scope{path, held.Rights}), true
			}
		}
	}
	d.Scopes = kept
	d.Except = slices.DeleteFunc(slices.Clone(d.Except), func(except Scope) bool { return !slices.ContainsFunc(kept, except.Conflicts) })
	return d
}
