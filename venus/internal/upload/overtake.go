package upload

import (
	"cmp"
	"slices"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// tie is something whose entries must all be in one epoch. Only one field is set.
type tie struct {
	// file is never seen without its contents.
	file tree.ID
	// database is the name of a main file, which makes sense only with its companions.
	database tree.Link
	// step is the first of some atomic steps.
	step uint64
}

// overtake divides entries, which are in the log's order, into those that can go now and
// those that are left. These are left: the entries of the late files, those that depend
// on an entry that is left or is behind, and those that share a tie with one.
func overtake(entries, behind []changelog.Entry, ties map[changelog.Seq][]tie, late map[tree.ID]bool, objects tree.Objects) (going, left []changelog.Entry) {
	isLeft := map[tie]bool{}
	for file := range late {
		isLeft[tie{file: file}] = true
	}
	for before := -1; before < len(isLeft); {
		before, going, left = len(isLeft), nil, nil
		var backlog tree.Backlog
		leave := func(entry changelog.Entry) {
			backlog.Hold(entry.Record, objects)
			for _, t := range ties[entry.Seq] {
				isLeft[t] = true
			}
		}
		for _, entry := range behind {
			leave(entry)
		}
		for _, entry := range entries {
			isTied := slices.ContainsFunc(ties[entry.Seq], func(t tie) bool { return isLeft[t] })
			if isTied || late[entry.Record.Object] || backlog.Blocks(entry.Record) {
				leave(entry)
				left = append(left, entry)
			} else {
				going = append(going, entry)
			}
		}
	}
	return going, left
}

// tiesOf returns the ties of each of entries.
func tiesOf(c *cache.Cache, blobs blob.Dir, entries []changelog.Entry) map[changelog.Seq][]tie {
	ties, firstSteps := map[changelog.Seq][]tie{}, joinSteps(entries)
	for _, entry := range entries {
		var all []tie
		if first := firstSteps[entry.Seq]; first != 0 {
			all = append(all, tie{step: first})
		}
		r := entry.Record
		if r.Kind == tree.File {
			all = append(all, tie{file: r.Object})
			for _, name := range namesOf(c, r) {
				if main, _ := sqliteset.MainName(name); sqliteset.IsMain(blobs, c.Find(main)) {
					all = append(all, tie{database: main})
				}
			}
		}
		if !r.Replaced.IsZero() {
			all = append(all, tie{file: r.Replaced})
		}
		ties[entry.Seq] = all
	}
	return ties
}

// joinSteps gives the entries of atomic steps that overlap the same number: that of their first step.
func joinSteps(entries []changelog.Entry) map[changelog.Seq]uint64 {
	inSteps := slices.DeleteFunc(slices.Clone(entries), func(entry changelog.Entry) bool { return entry.Steps.First == 0 })
	slices.SortFunc(inSteps, func(a, b changelog.Entry) int { return cmp.Compare(a.Steps.First, b.Steps.First) })
	var (
		firstSteps = map[changelog.Seq]uint64{}
		joined     changelog.Steps
	)
	for _, entry := range inSteps {
		if entry.Steps.First > joined.Last {
			joined = entry.Steps
		}
		joined.Last = max(joined.Last, entry.Steps.Last)
		firstSteps[entry.Seq] = joined.First
	}
	return firstSteps
}

// namesOf returns the names that a record gives or takes, or else those of its object.
func namesOf(c *cache.Cache, r tree.Record) []tree.Link {
	if names := r.Names(); len(names) > 0 {
		return names
	}
	return lastKnown{c}.Object(r.Object).Links
}

// lastKnown shows what this node has removed as it last was.
type lastKnown struct{ *cache.Cache }

func (k lastKnown) Object(id tree.ID) tree.Object {
	o := k.Cache.Object(id)
	if e := k.Entry(id); e != nil && !o.Exists() && e.LastName != (tree.Link{}) {
		o.Links = []tree.Link{e.LastName}
	}
	return o
}
