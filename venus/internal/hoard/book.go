package hoard

import (
	"encoding/binary"
	"slices"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// The hoard database's tables. They share a scope with the cache's.
const (
	profiles  kv.Table[profile]   = 'G' // by name
	lastRule  kv.Table[uint32]    = 'R' // one row
	bindings  kv.Table[[]binding] = 'B' // one row: those from which the marks and suspects follow
	snapshots kv.Table[struct{}]  = 'N' // by rule and path from its own; the empty path seals it
	unmatched kv.Table[[]string]  = 'X' // by rule: its globs that have matched nothing yet
)

// profile is a complete profile with a rule number for each entry. Numbers are never
// reused, and an entry keeps its own for as long as only its priority changes.
type profile struct {
	Profile hoardspec.Profile `cbor:"1,keyasint"`
	Numbers []uint32          `cbor:"2,keyasint"`
}

// rule is an entry of a profile, with its priority scaled.
type rule struct {
	hoardspec.Entry

	number uint32
	// isSealed is set once a static rule has its snapshot.
	isSealed bool
	// unmatched holds at least the globs that the table of that name has for the rule.
	unmatched []string
	// isUnlisted is set if a path of the rule leads into a directory that is not listed.
	isUnlisted bool
	// problem is why its paths cannot all be bound otherwise.
	problem hoardspec.Coverage
}

func ruleKey(number uint32) []byte { return binary.BigEndian.AppendUint32(nil, number) }

func (r *rule) key(below string) []byte { return append(ruleKey(r.number), below...) }

// admits reports whether the rule takes in the object at a path from its own. Until
// a static rule is sealed, it notes such paths down.
func (r *rule) admits(c *cache.Cache, below string, isFile bool) bool {
	r.noteMatches(c, below)
	admitted := r.Admits(below, !isFile)
	if admitted && r.isSealed {
		_, admitted = snapshots.Get(c.Tx(), r.key(below))
	} else if admitted && r.Static {
		snapshots.Put(c.Tx(), r.key(below), struct{}{})
	}
	return admitted
}

// noteMatches takes the globs that match a path off the rule's unmatched ones.
func (r *rule) noteMatches(c *cache.Cache, below string) {
	matches := func(glob string) bool { return hoardspec.Matches(glob, below) }
	if !slices.ContainsFunc(r.unmatched, matches) {
		return
	}
	stored, _ := unmatched.Get(c.Tx(), ruleKey(r.number))
	r.unmatched = slices.DeleteFunc(stored, matches)
	unmatched.Put(c.Tx(), ruleKey(r.number), r.unmatched)
}

// book is the hoard database in memory.
type book struct {
	profiles []profile // by name
	rules    map[uint32]*rule
	bound    map[tree.ID][]binding
	// consulted holds the objects and names on which the bindings depend.
	consulted      map[tree.ID]bool
	consultedNames map[tree.Link]bool
	mustRebind     bool
	// isRebound is set once the rules have been bound since the book was read or cloned.
	isRebound bool
}

func readBook(c *cache.Cache) *book {
	b := &book{rules: map[uint32]*rule{}, bound: map[tree.ID][]binding{}}
	for _, p := range profiles.Scan(c.Tx(), nil, nil) {
		b.profiles = append(b.profiles, p)
		for i, entry := range p.Profile.Entries {
			r := &rule{Entry: entry, number: p.Numbers[i]}
			if r.Priority = p.Profile.Scaled(entry.Priority); r.Static {
				_, r.isSealed = snapshots.Get(c.Tx(), r.key(""))
			}
			r.unmatched, _ = unmatched.Get(c.Tx(), ruleKey(r.number))
			b.rules[r.number] = r
		}
	}
	all, _ := bindings.Get(c.Tx(), nil)
	for _, bound := range all {
		b.bound[bound.Object] = append(b.bound[bound.Object], bound)
	}
	b.mustRebind = len(b.rules)+len(all) > 0
	return b
}
