package protocol

import "github.com/kubecoda/kubecoda/internal/tree"

// split cuts a batch of at least three records into two smaller ones, always at the
// same place. The first has a third of the records, and the stores of their files.
func (b Batch) split() (first, second Batch) {
	first = Batch{ID: b.ID.Derive("first"), Node: b.Node}
	second = Batch{ID: b.ID.Derive("second"), Node: b.Node}
	cut, unstored := len(b.Records)/3, map[tree.ID]bool{}
	first.Leading = min(b.Leading, cut)
	for i, r := range b.Records {
		switch {
		case i < cut:
			first.Records, unstored[r.Object] = append(first.Records, r), true
		case r.Op == tree.OpStore && unstored[r.Object]:
			first.Records, unstored[r.Object] = append(first.Records, r), false
		default:
			second.Records = append(second.Records, r)
			if i < b.Leading {
				second.Leading++
			}
		}
	}
	first.takeNeeds(b)
	second.takeNeeds(b)
	return first, second
}

// takeNeeds gives b what its records need of the context, databases and sets of whole.
func (b *Batch) takeNeeds(whole Batch) {
	records, objects := map[tree.ID]bool{}, map[tree.ID]bool{}
	for _, r := range b.Records {
		records[r.ID] = true
		for _, id := range r.Touched() {
			objects[id] = true
		}
	}
	for _, set := range whole.Atomic {
		var part AtomicSet
		for _, id := range set.Records {
			if records[id] {
				part.Records = append(part.Records, id)
			}
		}
		if len(part.Records) > 0 {
			b.Atomic = append(b.Atomic, part)
		}
	}
	for _, db := range whole.Databases {
		if db.hasAny(objects) {
			b.Databases = append(b.Databases, db)
			for _, file := range db.Files {
				objects[file.Object] = !file.Object.IsZero()
			}
		}
	}
	b.Context = withAncestors(whole.Context, objects)
}

func (d Database) hasAny(objects map[tree.ID]bool) bool {
	for _, file := range d.Files {
		if objects[file.Object] {
			return true
		}
	}
	return false
}

// withAncestors returns the wanted objects of a context and the directories above
// them, in order. It adds those directories to wanted.
func withAncestors(context []tree.Object, wanted map[tree.ID]bool) (chosen []tree.Object) {
	parents := map[tree.ID]tree.ID{}
	for _, o := range context {
		if len(o.Links) > 0 {
			parents[o.ID] = o.Links[0].Dir
		}
	}
	for _, o := range context {
		for dir := parents[o.ID]; wanted[o.ID] && !dir.IsZero() && !wanted[dir]; dir = parents[dir] {
			wanted[dir] = true
		}
	}
	for _, o := range context {
		if wanted[o.ID] {
			chosen = append(chosen, o)
		}
	}
	return chosen
}

// redirect does to b's records what a node does to its log after an outcome.
func (b *Batch) redirect(redirects []Redirect) {
	targets := map[tree.ID]tree.ID{}
	for _, redirect := range redirects {
		targets[redirect.From] = redirect.To
	}
	for i, r := range b.Records {
		for _, id := range r.Touched() {
			if to, redirected := targets[id]; redirected {
				r = r.Redirected(id, to)
			}
		}
		b.Records[i] = r
	}
}
