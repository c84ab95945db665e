package hoard

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

const (
	// maxHops is how many symlinks a path may go through, as in Linux.
	maxHops = 40
	// maxBound bounds the objects that rules and the symlinks below them lead to.
	maxBound = 50_000
)

// binding ties a rule to the object that its path leads to, or that a symlink below
// it does. With no rule it keeps a directory that is on the way to such an object.
type binding struct {
	Object   tree.ID `cbor:"1,keyasint"`
	Rule     uint32  `cbor:"2,keyasint,omitzero"`
	Priority int     `cbor:"3,keyasint"`
	// Below is the symlink's path from the rule's own.
	Below string `cbor:"4,keyasint,omitzero"`
}

// binder binds all the rules of a book.
type binder struct {
	*book

	c *cache.Cache
	// ways holds the highest priority of the paths that go through each directory.
	ways map[tree.ID]int
}

// rebind binds the rules anew, and makes suspects of the objects that gain or lose by it.
func (b *book) rebind(c *cache.Cache) {
	old := b.bound
	b.bound, b.consulted, b.consultedNames, b.mustRebind = map[tree.ID][]binding{}, map[tree.ID]bool{}, map[tree.Link]bool{}, false
	all := binder{book: b, c: c, ways: map[tree.ID]int{}}
	for _, number := range slices.Sorted(maps.Keys(b.rules)) {
		r := b.rules[number]
		r.isUnlisted, r.problem = false, hoardspec.Coverage{}
		if e, problem := all.resolve(r, tree.Root, r.Path); e != nil {
			b.bound[e.ID()] = append(b.bound[e.ID()], binding{Object: e.ID(), Rule: number, Priority: r.Priority})
		} else if problem != "" {
			r.problem = hoardspec.Coverage{Reason: hoardspec.NoSuchPath, Detail: fmt.Sprintf("%s: %s", r.Path, problem)}
		}
	}
	all.followLinks()
	c.Consult(b.consultedNames)
	b.isRebound = true
	for dir, priority := range all.ways {
		b.bound[dir] = append(b.bound[dir], binding{Object: dir, Priority: priority})
	}

	var stored []binding
	either, changed := maps.Clone(old), false
	maps.Copy(either, b.bound)
	for _, id := range slices.SortedFunc(maps.Keys(either), tree.ID.Compare) {
		if stored = append(stored, b.bound[id]...); !slices.Equal(old[id], b.bound[id]) {
			c.Suspect(cache.Suspect{Object: id, IsDeep: !slices.Equal(withRules(old[id]), withRules(b.bound[id]))})
			changed = true
		}
	}
	if changed {
		bindings.Put(c.Tx(), nil, stored)
	}
}

func withRules(all []binding) []binding {
	return slices.DeleteFunc(slices.Clone(all), func(b binding) bool { return b.Rule == 0 })
}

// followLinks binds rules to what the symlinks below them lead to, and so on. It
// starts from the rules' own paths, so a cycle of symlinks cannot keep itself hoarded.
func (b *binder) followLinks() {
	type step struct {
		link tree.ID
		rule uint32
	}
	links, followed := b.c.HoardedLinks(), map[step]bool{}
	for before := -1; before < len(followed); {
		before = len(followed)
		for _, id := range links {
			link := b.c.Entry(id)
			for _, m := range b.matches(b.c, link) {
				if s := (step{id, m.rule.number}); !followed[s] {
					followed[s], b.consulted[id] = true, true
					b.follow(m, link.View().Target)
				}
			}
		}
	}
}

// follow passes over a symlink that leads nowhere: it would do so online too.
func (b *binder) follow(m match, target string) {
	if len(b.bound)+len(b.ways) >= maxBound {
		m.rule.problem = hoardspec.Coverage{Reason: hoardspec.Failed, Detail: fmt.Sprintf("%s: symlinks lead to over %d places", m.rule.Path, maxBound)}
		return
	}
	e, _ := b.resolve(m.rule, m.dir, target)
	if e == nil || !m.rule.Admits(m.below, e.View().Kind != tree.File) {
		return
	}
	if !slices.ContainsFunc(b.matches(b.c, e), func(other match) bool { return other.rule == m.rule }) {
		b.bound[e.ID()] = append(b.bound[e.ID()], binding{Object: e.ID(), Rule: m.rule.number, Priority: m.rule.Priority, Below: m.below})
	}
}

// resolve follows a path from dir as the kernel would. It returns the object, or why
// there is none, or neither if a listing is needed to tell.
func (b *binder) resolve(r *rule, dir tree.ID, path string) (at *cache.Entry, problem string) {
	const outside = "it leads out of the volume"
	if strings.HasPrefix(path, "/") {
		return nil, outside
	}
	at = b.c.Entry(dir)
	for names, hops := strings.Split(path, "/"), 0; len(names) > 0; names = names[1:] {
		if at.View().Kind != tree.Dir {
			return nil, "a name on the way is not a directory"
		}
		if names[0] == "" || names[0] == "." {
			continue
		}
		if names[0] == ".." && at.ID() == tree.Root {
			return nil, outside
		}
		next := b.step(r, at, names[0])
		switch {
		case next == nil && !at.Listed:
			r.isUnlisted = true
			return nil, ""
		case next == nil:
			return nil, "no such file or directory"
		case next.View().Kind != tree.Symlink:
			at = next
		case strings.HasPrefix(next.View().Target, "/"):
			return nil, outside
		case hops == maxHops:
			return nil, "too many symlinks"
		default:
			names, hops = slices.Concat([]string{""}, strings.Split(next.View().Target, "/"), names[1:]), hops+1
		}
	}
	return at, ""
}

// step looks a name up, and notes that the bindings depend on the answer.
func (b *binder) step(r *rule, dir *cache.Entry, name string) (next *cache.Entry) {
	link := tree.Link{Dir: dir.ID(), Name: name}
	if name != ".." {
		next = b.c.Find(link)
	} else if links := dir.View().Links; len(links) > 0 {
		next = b.c.Entry(links[0].Dir)
	}
	b.ways[dir.ID()], b.consulted[dir.ID()], b.consultedNames[link] = max(b.ways[dir.ID()], r.Priority), true, true
	if next != nil {
		b.consulted[next.ID()] = true
	}
	return next
}
