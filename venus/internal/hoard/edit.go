package hoard

import (
	"fmt"
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/hoarding"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// SetProfiles replaces all the named profiles. It reports whether that changed anything.
func (h *Hoard) SetProfiles(named []hoarding.Profile) (changed bool, err error) {
	return h.revise(func(b *book) (map[string]hoarding.Profile, error) {
		want := map[string]hoarding.Profile{"": b.unnamed()}
		for _, p := range named {
			if _, isTaken := want[p.Name]; isTaken {
				return nil, fmt.Errorf("each profile needs a name of its own, which %q is not", p.Name)
			}
			want[p.Name] = p
		}
		return want, nil
	}, nil)
}

// Edit changes the entries that belong to no named profile: all commands, or none.
func (h *Hoard) Edit(commands []hoarding.Command) error {
	added := map[string]bool{}
	_, err := h.revise(func(b *book) (map[string]hoarding.Profile, error) {
		want := map[string]hoarding.Profile{}
		for _, p := range b.profiles {
			want[p.Profile.Name] = p.Profile
		}
		entries, err := hoarding.Apply(b.unnamed().Entries, commands)
		want[""] = hoarding.Profile{Entries: entries}
		for _, command := range commands {
			if entry, err := command.Entry.Complete(); command.Verb == hoarding.Add && err == nil {
				added[entry.Path] = true
			}
		}
		return want, err
	}, func(name string, entry hoarding.Entry) bool { return name == "" && entry.Static && added[entry.Path] })
	return err
}

func (b *book) unnamed() hoarding.Profile {
	if len(b.profiles) > 0 && b.profiles[0].Profile.Name == "" {
		return b.profiles[0].Profile
	}
	return hoarding.Profile{}
}

// revise makes the database hold the profiles that plan returns, by name. isRenewed,
// if not nil, picks the entries that are new although they look as before.
func (h *Hoard) revise(plan func(*book) (map[string]hoarding.Profile, error), isRenewed func(string, hoarding.Entry) bool) (changed bool, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	err = h.write(func(c *cache.Cache, b *book) error {
		want, err := plan(b)
		if err == nil {
			err = complete(want)
		}
		if err == nil {
			changed = b.store(c, want, isRenewed)
		}
		return err
	})
	if changed {
		h.book, h.progress.isPlanned = nil, false
		h.Volume.Stirred.Raise()
	}
	return changed && err == nil, err
}

func complete(all map[string]hoarding.Profile) (err error) {
	total := 0
	for name, p := range all {
		if all[name], err = p.Complete(); err != nil {
			return fmt.Errorf("profile %q: %w", name, err)
		}
		total += len(p.Entries)
	}
	if len(all[""].Entries) == 0 {
		delete(all, "")
	}
	if total > hoarding.MaxEntries {
		return fmt.Errorf("a volume can have %d hoard entries on a node, and these would be %d", hoarding.MaxEntries, total)
	}
	return nil
}

// identity is equal for entries that differ only in priority.
func identity(entry hoarding.Entry) string {
	return fmt.Sprintf("%q %s %t %q %q", entry.Path, entry.Reach, entry.Static, entry.Include, entry.Exclude)
}

func (b *book) store(c *cache.Cache, want map[string]hoarding.Profile, isRenewed func(string, hoarding.Entry) bool) (changed bool) {
	tx, gone, old := c.Tx(), maps.Clone(b.rules), map[string]profile{}
	for _, p := range b.profiles {
		old[p.Profile.Name] = p
		if _, stays := want[p.Profile.Name]; !stays {
			profiles.Delete(tx, []byte(p.Profile.Name))
			changed = true
		}
	}
	last, _ := lastRule.Get(tx, nil)
	c.Totals.IsHoarding = false
	for _, name := range slices.Sorted(maps.Keys(want)) {
		numbers := map[string]uint32{}
		for i, entry := range old[name].Profile.Entries {
			numbers[identity(entry)] = old[name].Numbers[i]
		}
		p := profile{Profile: want[name]}
		for _, entry := range p.Profile.Entries {
			number := numbers[identity(entry)]
			if gone[number] == nil || isRenewed != nil && isRenewed(name, entry) {
				last++
				number = last
				if globs := slices.Concat(entry.Include, entry.Exclude); len(globs) > 0 {
					unmatched.Put(tx, ruleKey(number), globs)
				}
			}
			delete(gone, number)
			p.Numbers, c.Totals.IsHoarding = append(p.Numbers, number), true
		}
		if !isSame(p, old[name]) {
			profiles.Put(tx, []byte(name), p)
			changed = true
		}
	}
	lastRule.Put(tx, nil, last)
	for _, r := range gone {
		unmatched.Delete(tx, ruleKey(r.number))
		for below := range snapshots.Scan(tx, r.key(""), nil) {
			snapshots.Delete(tx, r.key(string(below)))
		}
	}
	return changed
}

// isSame relies on rule numbers, which stand for all of an entry but its priority.
func isSame(a, b profile) bool {
	return a.Profile.Revision == b.Profile.Revision && a.Profile.Scale == b.Profile.Scale && slices.Equal(a.Numbers, b.Numbers) &&
		slices.EqualFunc(a.Profile.Entries, b.Profile.Entries, func(x, y hoarding.Entry) bool { return x.Priority == y.Priority })
}
