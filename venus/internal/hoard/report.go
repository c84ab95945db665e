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

// Report says how much of the hoard is cached. Its cost does not depend on the
// number of files.
func (h *Hoard) Report() (report hoardspec.Report, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	// So that it need not call a hoard unsettled for a change that has just been made.
	const patience = 4
	isSettled := false
	for i := 0; i < patience && !isSettled; i++ {
		if isSettled, err = h.advance(); err != nil {
			return report, err
		}
	}
	isConnected := h.Uplink.IsConnected()
	end, err := h.forecast()
	if err != nil {
		return report, err
	}
	err = h.read(func(c *cache.Cache, b *book) error {
		s := newSums(b)
		s.addUnguaranteed(c, b, end)
		for set, tally := range c.Tallies() {
			s.add(set, hoardspec.Coverage{Tally: tally})
			if !tally.IsWhole() {
				s.add(set, h.obstacle(b, set, isConnected))
			}
		}
		for number, r := range b.rules {
			set := cache.RulesOf([]uint32{number})
			if s.add(set, r.problem); r.isUnlisted {
				s.add(set, h.obstacle(b, set, isConnected))
			}
			if !isSettled {
				s.add(set, hoardspec.Coverage{Reason: hoardspec.Fetching})
			}
		}
		s.noteUsable()
		if c.Totals.Switch.IsPending() {
			s.addToAll(pending(isConnected))
		}
		h.addFailures(c, s)
		if isSettled {
			s.addUnmatched(c, b)
		}
		report = *s.report
		return nil
	})
	return report, err
}

// addFailures adds the wanted files that could not be fetched.
func (h *Hoard) addFailures(c *cache.Cache, s sums) {
	for _, id := range slices.SortedFunc(maps.Keys(h.failures), tree.ID.Compare) {
		if e := c.Entry(id); e != nil && e.IsWanted() && len(e.View().Links) > 0 {
			s.add(e.Rules, hoardspec.Coverage{Reason: hoardspec.Failed, Detail: fmt.Sprintf("%s: %v", tree.Path(c, e.View().Links[0]), h.failures[id].err)})
		}
	}
}

// pending describes a hoard that is yet to switch to its next version.
func pending(isConnected bool) hoardspec.Coverage {
	if !isConnected {
		return hoardspec.Coverage{Reason: hoardspec.Offline, Detail: "Vice has a newer version of the hoard, and cannot be reached"}
	}
	return hoardspec.Coverage{Reason: hoardspec.Fetching}
}

// top returns the rule of a set that has the highest priority, or nil.
func (b *book) top(set cache.Rules) (top *rule) {
	for number := range set.All() {
		if r := b.rules[number]; r != nil && (top == nil || r.Priority > top.Priority) {
			top = r
		}
	}
	return top
}

// obstacle says what keeps objects with the given rules from being cached.
func (h *Hoard) obstacle(b *book, set cache.Rules, isConnected bool) hoardspec.Coverage {
	top := b.top(set)
	switch {
	case top == nil:
		return hoardspec.Coverage{}
	case h.short[top.Priority]:
		return hoardspec.Coverage{Reason: hoardspec.NoSpace, Detail: fmt.Sprintf("%s: the cache has no more room at priority %d", top.Path, top.Priority)}
	case !isConnected:
		return hoardspec.Coverage{Reason: hoardspec.Offline, Detail: top.Path + ": Vice cannot be reached"}
	default:
		return hoardspec.Coverage{Reason: hoardspec.Fetching}
	}
}

// sums adds up a report.
type sums struct {
	report *hoardspec.Report
	// parts holds for each rule the coverage of its entry and of its profile.
	parts map[uint32][2]*hoardspec.Coverage
}

func newSums(b *book) sums {
	s := sums{report: &hoardspec.Report{Profiles: make([]hoardspec.ProfileReport, len(b.profiles))}, parts: map[uint32][2]*hoardspec.Coverage{}}
	for i, p := range b.profiles {
		report := &s.report.Profiles[i]
		*report = hoardspec.ProfileReport{
			Name: p.Profile.Name, Revision: p.Profile.Revision, Scale: p.Profile.Scale, Entries: make([]hoardspec.EntryReport, len(p.Numbers)),
		}
		for j, number := range p.Numbers {
			report.Entries[j].Entry = p.Profile.Entries[j]
			s.parts[number] = [2]*hoardspec.Coverage{&report.Entries[j].Coverage, &report.Coverage}
		}
	}
	return s
}

// noteUsable must come before anything is added about the hoard's next version.
func (s sums) noteUsable() {
	matchesNothing := func(e hoardspec.EntryReport) bool { return len(e.Include) > 0 && e.WantedFiles == 0 }
	for i, p := range s.report.Profiles {
		s.report.Profiles[i].Usable = p.Reason == "" && !slices.ContainsFunc(p.Entries, matchesNothing)
	}
}

// addUnmatched reports the globs that match nothing. It comes last, because only the
// other figures show whether all that is below an entry's path is known.
func (s sums) addUnmatched(c *cache.Cache, b *book) {
	for i, p := range b.profiles {
		for j, number := range p.Numbers {
			e, r := &s.report.Profiles[i].Entries[j], b.rules[number]
			if len(e.Include)+len(e.Exclude) == 0 || e.UnlistedDirs > 0 || r.isUnlisted || r.problem.Reason != "" {
				continue
			}
			e.Unmatched, _ = unmatched.Get(c.Tx(), ruleKey(number))
			if len(e.Include) > 0 && e.WantedFiles == 0 && e.Reason == "" {
				detail := fmt.Sprintf("%s: no file matches %s", e.Path, strings.Join(e.Include, ", "))
				s.add(cache.RulesOf([]uint32{number}), hoardspec.Coverage{Reason: hoardspec.NoMatch, Detail: detail})
			}
		}
	}
}

// addToAll gives every entry the reason of more, which counts no files.
func (s sums) addToAll(more hoardspec.Coverage) {
	for number := range s.parts {
		s.add(cache.RulesOf([]uint32{number}), more)
	}
}

// add counts more once for each entry and profile that has one of the rules, and
// once for the whole.
func (s sums) add(set cache.Rules, more hoardspec.Coverage) {
	var counted []*hoardspec.Coverage
	for number := range set.All() {
		parts, exists := s.parts[number]
		for _, sum := range append(parts[:], &s.report.Coverage) {
			if exists && !slices.Contains(counted, sum) {
				*sum, counted = sum.With(more), append(counted, sum)
			}
		}
	}
}
