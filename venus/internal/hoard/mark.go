package hoard

import (
	"context"
	"path"
	"slices"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// markStep is how many objects are marked in one hold of the volume's lock.
const markStep = 512

// match is one way in which a rule takes an object in.
type match struct {
	rule *rule
	// below is the object's path from the rule's own, and dir the directory that it is in there.
	below string
	dir   tree.ID
}

func (b *book) matches(c *cache.Cache, e *cache.Entry) (all []match) {
	o := e.View()
	for _, bound := range b.bound[o.ID] {
		if r := b.rules[bound.Rule]; r != nil {
			all = append(all, match{rule: r, below: bound.Below})
		}
	}
	for _, link := range o.Links {
		dir, below := link.Dir, link.Name
		for range tree.MaxDepth {
			for _, bound := range b.bound[dir] {
				r, below := b.rules[bound.Rule], path.Join(bound.Below, below)
				if r != nil && r.admits(c, below, o.Kind == tree.File) {
					all = append(all, match{rule: r, below: below, dir: link.Dir})
				}
			}
			above := c.Object(dir).Links
			if len(above) == 0 {
				break
			}
			dir, below = above[0].Dir, above[0].Name+"/"+below
		}
	}
	return all
}

// mark gives an object the rules that take it in, and reports whether it had others.
func (b *book) mark(c *cache.Cache, e *cache.Entry) (changed bool) {
	var (
		numbers  []uint32
		priority int
	)
	for _, m := range b.matches(c, e) {
		numbers, priority = append(numbers, m.rule.number), max(priority, m.rule.Priority)
	}
	for _, way := range b.bound[e.ID()] {
		priority = max(priority, way.Priority)
	}
	slices.Sort(numbers)
	before := e.Rules
	c.SetRules(e, cache.RulesOf(slices.Compact(numbers)), priority)
	b.mustRebind = b.mustRebind || before+e.Rules != "" && e.View().Kind == tree.Symlink
	return e.Rules != before
}

// isSettled reports whether the marks are right.
func (b *book) isSettled(c *cache.Cache) bool { return !b.mustRebind && !c.Totals.HasSuspects() }

// markSome deals with the first suspects.
func (b *book) markSome(c *cache.Cache) {
	if b.mustRebind {
		b.rebind(c)
	}
	for budget := markStep; budget > 0 && c.Totals.HasSuspects(); budget-- {
		s := c.TakeSuspect()
		e := c.Entry(s.Object)
		b.mustRebind = b.mustRebind || s.IsMoved && b.dependsOn(s.Object, e)
		if e == nil {
			continue
		}
		// What is below a directory gets rules from it only if it has them itself.
		if descend := b.mark(c, e) || s.IsDeep && e.Rules != "" || s.After > 0; !descend || e.View().Kind != tree.Dir {
			continue
		}
		for child := range c.Children(s.Object, s.After) {
			if child.View().Kind == tree.Dir {
				c.Suspect(cache.Suspect{Object: child.ID(), IsDeep: true})
			} else {
				b.mark(c, child.Entry)
			}
			if budget--; budget <= 0 {
				c.Suspect(cache.Suspect{Object: s.Object, IsDeep: true, After: child.Offset})
				break
			}
		}
	}
}

// dependsOn reports whether a change to an object's names may change the bindings.
// e is nil if the object is gone.
func (b *book) dependsOn(id tree.ID, e *cache.Entry) bool {
	return b.consulted[id] || e != nil && slices.ContainsFunc(e.View().Links, func(link tree.Link) bool { return b.consultedNames[link] })
}

// sealable returns the static rules that have seen all that is below their paths.
func (b *book) sealable(c *cache.Cache) (rules []*rule) {
	open := map[uint32]bool{}
	for number, r := range b.rules {
		if r.Static && !r.isSealed && !r.isUnlisted && r.problem.Reason == "" {
			open[number] = true
		}
	}
	if len(open) == 0 || !b.isSettled(c) {
		return nil
	}
	for set, tally := range c.Tallies() {
		for number := range set.All() {
			if tally.UnlistedDirs > 0 {
				delete(open, number)
			}
		}
	}
	for number := range open {
		rules = append(rules, b.rules[number])
	}
	return rules
}

// advance takes a step towards marks that are right, and reports whether they are.
// The caller holds h.mu.
func (h *Hoard) advance() (isSettled bool, err error) {
	var mustSeal bool
	err = h.read(func(c *cache.Cache, b *book) error {
		isSettled, mustSeal = b.isSettled(c), len(b.sealable(c)) > 0
		return nil
	})
	if err != nil || isSettled && !mustSeal {
		return isSettled, err
	}
	err = h.write(func(c *cache.Cache, b *book) error {
		for _, r := range b.sealable(c) {
			snapshots.Put(c.Tx(), r.key(""), struct{}{})
			r.isSealed = true
		}
		b.markSome(c)
		isSettled = b.isSettled(c)
		return nil
	})
	return isSettled, err
}

// settle makes the marks right: the first half of the thesis's status walk.
func (h *Hoard) settle(ctx context.Context) (err error) {
	// The step after the last mark seals the static rules.
	for settled := 0; settled < 2 && err == nil; {
		h.mu.Lock()
		var isSettled bool
		if isSettled, err = h.advance(); isSettled {
			settled++
		}
		h.mu.Unlock()
		if err == nil {
			err = ctx.Err()
		}
	}
	return err
}
