package hoard

import (
	"fmt"
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// SetProfiles replaces all the named profiles. It reports whether that changed anything.
func (h *Hoard) SetProfiles(named []hoardspec.Profile) (changed bool, err error) {
	return h.revise(func(b *book) (map[string]hoardspec.Profile, error) {
		want := map[string]hoardspec.Profile{"": b.unnamed()}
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
func (h *Hoard) Edit(commands []hoardspec.Command) error {
	added := map[string]bool{}
	_, err := h.revise(func(b *book) (map[string]hoardspec.Profile, error) {
		want := map[string]hoardspec.Profile{}
		for _, p := range b.profiles {
			want[p.Profile.Name] = p.Profile
		}
		entries, err := hoardspec.Apply(b.unnamed().Entries, commands)
		want[""] = hoardspec.Profile{Entries: entries}
		for _, command := range commands {
			if entry, err := command.Entry.Complete(); command.Verb == hoardspec.Add && err == nil {
				added[entry.Path] = true
			}
		}
		return want, err
	}, func(name string, entry hoardspec.Entry) bool { return name == "" && entry.Static && added[entry.Path] })
	return err
}

func (b *book) unnamed() hoardspec.Profile {
	if len(b.profiles) > 0 && b.profiles[0].Profile.Name == "" {
		return b.profiles[0].Profile
	}
	return hoardspec.Profile{}
}

// revise makes the database hold the profiles that plan returns, by name. isRenewed,
// if not nil, picks the entries that are new although they look as before.
func (h *Hoard) revise(plan func(*book) (map[string]hoardspec.Profile, error), isRenewed func(string, hoardspec.Entry) bool) (changed bool, err error) {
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
		h.Volume.HoardDirty.Raise()
	}
	return changed && err == nil, err
}

func complete(all map[string]hoardspec.Profile) (err error) {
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
	if total > hoardspec.MaxEntries {
		return fmt.Errorf("a volume can have %d hoard entries on a node, and these would be %d", hoardspec.MaxEntries, total)
	}
	return nil
}

// identity is equal for entries that differ only in priority.
func identity(entry hoardspec.Entry) string {
	return fmt.Sprintf("%q %s %t %q %q", entry.Path, entry.Reach, entry.Static, entry.Include, entry.Exclude)
}

func (b *book) store(c *cache.Cache, want map[string]hoardspec.Profile, isRenewed func(string, hoardspec.Entry) bool) (changed bool) {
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
		slices.EqualFunc(a.Profile.Entries, b.Profile.Entries, func(x, y hoardspec.Entry) bool { return x.Priority == y.Priority })
}
