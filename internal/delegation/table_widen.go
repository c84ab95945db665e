package delegation

import (
	"slices"
	"time"
)

// widen returns the delegation that answers r, which nothing blocks and which has left the
// queue. It lends as much as no other node is likely to want, so that the asker seldom asks again.
func (t *Table) widen(now time.Time, r *request) Delegation {
	// wanted is what other sessions wait for. Of that, unrelated would not have to wait for r.
	var wanted, unrelated []Scope
	for _, other := range t.waiting {
		if other.asker == r.asker {
			continue
		}
		wanted = append(wanted, other.Needs...)
		if !Conflict(other.Needs, r.Needs) {
			unrelated = append(unrelated, other.Needs...)
		}
	}

	lent := Delegation{ID: r.ID}
	for _, need := range r.Needs {
		if !need.Rights.IsShared() && t.isFree(r.asker, need.Path, unrelated) {
			need.Rights = All
		}
		lent = lent.with(need, nil)
	}
	for _, need := range r.Needs {
		if need.Rights.IsShared() {
			continue
		}
		dir, except, found := t.widestDirectory(now, r.asker, need.Path, wanted)
		if !found {
			continue
		}
		wider := lent.with(Scope{dir, All}, except)
		// Exceptions are a convenience, so they leave half of the session's bytes to its needs.
		isAffordable := len(except) == 0 || t.usageOf(r.asker).with(wider).bytes <= maxBytes/2
		if isAffordable && len(wider.Except) <= MaxExceptions && wider.coversAll(r.Needs) {
			lent = wider
		}
	}
	return lent
}

// widestDirectory returns the directory above path that asker is to have, and what other
// sessions hold in it. Only the parent of path is ever lent with exceptions.
func (t *Table) widestDirectory(now time.Time, asker *session, path Path, wanted []Scope) (dir Path, except []Scope, found bool) {
	dir = path.Parent()
	whole := Scope{dir, All}
	if t.contention.isContended(now, dir) || slices.ContainsFunc(wanted, whole.Conflicts) {
		return "", nil, false
	}
	except, found = t.heldInside(asker, dir)
	if found && len(except) == 0 {
		dir = t.ascend(now, asker, dir, wanted)
	}
	return dir, except, found
}

// ascend returns the highest directory, from dir upwards, in which no other session has a part.
// It visits each session once, however deep dir is.
func (t *Table) ascend(now time.Time, asker *session, dir Path, wanted []Scope) Path {
	candidates := []Scope{{dir, All}}
	for dir != "" {
		dir = dir.Parent()
		whole := Scope{dir, All}
		if t.contention.isContended(now, dir) || slices.ContainsFunc(wanted, whole.Conflicts) {
			break
		}
		candidates = append(candidates, whole)
	}
	highest := len(candidates) - 1
	for _, s := range t.sessions {
		for highest > 0 && s != asker && s.blocks(candidates[highest]) {
			highest--
		}
	}
	return candidates[highest].Path
}

// heldInside returns the scopes that other sessions have below dir. It fails if they are too
// many to be exceptions, or if another session has rights at dir itself.
func (t *Table) heldInside(asker *session, dir Path) (inside []Scope, ok bool) {
	for _, s := range t.sessions {
		if s == asker {
			continue
		}
		for _, d := range s.held {
			for _, held := range d.Scopes {
				switch {
				case held.Path.Contains(dir):
					if d.rightsAt(held, dir) != 0 {
						return nil, false
					}
				case dir.Contains(held.Path) && !includes(inside, held):
					if len(inside) == MaxExceptions {
						return nil, false
					}
					inside = append(inside, held)
				}
			}
		}
	}
	return inside, true
}

// isFree reports whether all rights at path conflict neither with wanted nor with what others hold.
func (t *Table) isFree(asker *session, path Path, wanted []Scope) bool {
	whole := Scope{path, All}
	blocks := func(s *session) bool { return s != asker && s.blocks(whole) }
	return !slices.ContainsFunc(wanted, whole.Conflicts) && !slices.ContainsFunc(t.sessions, blocks)
}

// with returns d with one more scope and its exceptions, and without repeating any.
func (d Delegation) with(scope Scope, except []Scope) Delegation {
	if !includes(d.Scopes, scope) {
		d.Scopes = append(slices.DeleteFunc(slices.Clone(d.Scopes), scope.Includes), scope)
	}
	earlier := d.Except
	d.Except = slices.Clone(earlier)
	for _, e := range except {
		if !includes(earlier, e) {
			d.Except = append(d.Except, e)
		}
	}
	return d
}
