package delegation

import "slices"

// blocksAny reports whether d blocks any of wanted.
func (d Delegation) blocksAny(wanted []Scope) bool { return slices.ContainsFunc(wanted, d.Blocks) }

// coversAll reports whether d lends all of needs.
func (d Delegation) coversAll(needs []Scope) bool {
	return !slices.ContainsFunc(needs, func(need Scope) bool { return !d.Covers(need) })
}

// rightsAt returns what the exceptions leave of held, a scope of d, at a path within it.
func (d Delegation) rightsAt(held Scope, path Path) Rights {
	rights := held.Rights
	for _, except := range d.Except {
		if except.Path.Contains(path) {
			rights &^= except.Rights.excluded()
		}
	}
	return rights
}

// conflicts reports whether two nodes cannot hold d and other at once.
func (d Delegation) conflicts(other Delegation) bool {
	for _, ours := range d.Scopes {
		for _, theirs := range other.Scopes {
			if !ours.Conflicts(theirs) {
				continue
			}
			deeper := max(ours.Path, theirs.Path)
			if d.rightsAt(ours, deeper).Conflicts(other.rightsAt(theirs, deeper)) {
				return true
			}
		}
	}
	return false
}

// isWithin reports whether d lends nothing that whole does not.
func (d Delegation) isWithin(whole Delegation) bool {
	for _, scope := range d.Scopes {
		if !includes(whole.Scopes, scope) {
			return false
		}
	}
	for _, except := range whole.Except {
		if slices.ContainsFunc(d.Scopes, except.Conflicts) && !includes(d.Except, except) {
			return false
		}
	}
	return true
}

// includes reports whether one of scopes has all of part.
func includes(scopes []Scope, part Scope) bool {
	return slices.ContainsFunc(scopes, func(s Scope) bool { return s.Includes(part) })
}
