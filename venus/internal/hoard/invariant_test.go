package hoard

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// picture is a volume's tree, by path. Its methods work out what is hoarded in the
// plainest way: from the top, with no memory.
type picture map[string]tree.Object

func pictureOf(n *node) picture {
	for p := (picture{}); ; clear(p) {
		var unlisted []tree.ID
		for name, e := range n.entries() {
			if p[name] = e.View(); e.View().Kind == tree.Dir && !e.Listed {
				unlisted = append(unlisted, e.ID())
			}
		}
		if len(unlisted) == 0 {
			return p
		}
		check(n.t, n.Follower.Survey(ctx, unlisted, 0))
	}
}

func (p picture) resolve(dir, name string, hops *int) (found string, ok bool) {
	found = dir
	for part := range strings.SplitSeq(name, "/") {
		next := path.Join(found, part)
		if p[found].Kind != tree.Dir || !p[next].Exists() {
			return "", false
		}
		if p[next].Kind == tree.Symlink {
			if *hops++; *hops > maxHops {
				return "", false
			}
			if next, ok = p.resolve(found, p[next].Target, hops); !ok {
				return "", false
			}
		}
		found = next
	}
	return found, true
}

// files returns the files that an entry takes in, and whether its path leads anywhere.
func (p picture) files(entry hoardspec.Entry) (files map[tree.ID]tree.Object, exists bool) {
	files, seen := map[tree.ID]tree.Object{}, map[string]bool{}
	var expand func(name string, depth int)
	expand = func(name string, depth int) {
		if p[name].Kind == tree.File {
			files[p[name].ID] = p[name]
		}
		if p[name].Kind != tree.Dir || seen[name] || entry.Reach == hoardspec.Object || entry.Reach == hoardspec.Children && depth > 0 {
			return
		}
		seen[name] = true
		for child := range p {
			if child == "." || path.Dir(child) != name || slices.Contains(entry.Exclude, path.Base(child)) {
				continue
			}
			target, ok := p.resolve(name, path.Base(child), new(int))
			if ok && (len(entry.Include) == 0 || p[target].Kind != tree.File || slices.Contains(entry.Include, path.Base(child))) {
				expand(target, depth+1)
			}
		}
	}
	top, exists := p.resolve(".", entry.Path, new(int))
	if exists {
		expand(top, 0)
	}
	return files, exists
}

var (
	dirPaths  = rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "c"}), 1, 2), func(names []string) string { return path.Join(names...) })
	filePaths = rapid.Custom(func(t *rapid.T) string {
		return path.Join(rapid.OneOf(dirPaths, rapid.Just(".")).Draw(t, "dir"), rapid.SampledFrom([]string{"f", "g", "h"}).Draw(t, "file"))
	})
	anyPaths   = rapid.OneOf(dirPaths, filePaths, rapid.Just("."))
	anyEntries = rapid.Custom(func(t *rapid.T) hoardspec.Entry {
		e := hoardspec.Entry{
			Path: anyPaths.Draw(t, "path"), Priority: rapid.SampledFrom([]int{1, 10, 200, 1000}).Draw(t, "priority"),
			Reach: rapid.SampledFrom([]hoardspec.Reach{hoardspec.Descendants, hoardspec.Descendants, hoardspec.Children, hoardspec.Object}).Draw(t, "reach"),
		}
		if e.Reach != hoardspec.Object {
			e.Include = rapid.SampledFrom([][]string{nil, nil, {"f", "g"}}).Draw(t, "include")
			e.Exclude = rapid.SampledFrom([][]string{nil, nil, {"b"}, {"g"}}).Draw(t, "exclude")
		}
		return e
	})
)

// change does something to the tree. It may well fail, as with a name that is taken.
func change(t *rapid.T, n *node, serial int) {
	switch rapid.SampledFrom([]string{"write", "write", "write", "symlink", "move dir", "move file", "link", "remove"}).Draw(t, "change") {
	case "write":
		_ = n.write(filePaths.Draw(t, "path"), strings.Repeat(fmt.Sprintf("%8d", serial), rapid.SampledFrom([]int{0, 1, 1000, 3000}).Draw(t, "size")))
	case "symlink":
		_ = n.symlink(rapid.SampledFrom([]string{"", "../"}).Draw(t, "up")+anyPaths.Draw(t, "target"), dirPaths.Draw(t, "path"))
	case "move dir":
		_ = n.rename(dirPaths.Draw(t, "from"), dirPaths.Draw(t, "to"))
	case "move file":
		_ = n.rename(filePaths.Draw(t, "from"), filePaths.Draw(t, "to"))
	case "link":
		file, _ := n.find(filePaths.Draw(t, "from"), false)
		_ = n.in(filePaths.Draw(t, "to"), func(dir volume.Node, base string) error {
			_, err := n.Link(ctx, file.Node, dir, base)
			return err
		})
	case "remove":
		_ = n.in(anyPaths.Draw(t, "path"), func(dir volume.Node, base string) error { return n.Remove(ctx, dir, base, false) })
	}
}

// The priority invariant of the thesis's 5.3.3, for files of different sizes: nothing
// that is hoarded is missing or stale if evicting what has a lower priority would
// make room for it. The guarantee comes before that: it is filled first, and never evicted.
func TestEveryWalkEndsInEquilibrium(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		writer, n := newNodes(t, rapid.SampledFrom([]int64{48 << 10, 96 << 10, 1 << 20}).Draw(t, "cache"))
		n.config.Space.Policy = priority.Policy{Weight: rapid.SampledFrom([]float64{0.75, 0.1, 1}).Draw(t, "weight"), Cooling: 1}
		for serial := range 8 {
			change(t, writer, serial)
		}
		writer.sync()
		serial := 100
		t.Repeat(map[string]func(*rapid.T){
			"change there": func(t *rapid.T) {
				serial++
				change(t, writer, serial)
				writer.sync()
			},
			"change here": func(t *rapid.T) {
				serial++
				change(t, n, serial)
				_, err := n.hoard.Report() // marks what is unsent
				check(t, err)
			},
			"read": func(t *rapid.T) {
				for range rapid.IntRange(1, 4).Draw(t, "times") {
					_ = n.open(filePaths.Draw(t, "path"))
					n.entries()
				}
			},
			"add": func(t *rapid.T) { n.add(anyEntries.Draw(t, "entry")) },
			"delete": func(t *rapid.T) {
				check(t, n.hoard.Edit([]hoardspec.Command{{Verb: hoardspec.Delete, Entry: hoardspec.Entry{Path: anyPaths.Draw(t, "path")}}}))
			},
			"profile": func(t *rapid.T) {
				_, err := n.hoard.SetProfiles([]hoardspec.Profile{{
					Name: "p", Scale: rapid.SampledFrom([]int{100, 30}).Draw(t, "scale"), Entries: rapid.SliceOfN(anyEntries, 0, 2).Draw(t, "entries"),
				}})
				check(t, err)
			},
			"walk until the link fails": func(t *rapid.T) {
				n.sync()
				linkUp(n).failAfter(rapid.IntRange(0, 2).Draw(t, "calls"))
				checkButOffline(t, n.hoard.walk(ctx))
				n.detour = nil
			},
			"press": func(t *rapid.T) { checkGuarantee(t, n) },
			"crash": func(*rapid.T) { n.crash() },
			"walk":  func(t *rapid.T) { checkWalk(t, writer, n) },
		})
		checkWalk(t, writer, n)
	})
}

func checkWalk(t *rapid.T, writer, n *node) {
	report := n.walk()
	n.wantTidy()
	writer.sync()
	truth, cached, objects := pictureOf(writer), n.entries(), map[tree.ID]cache.Entry{}
	for _, e := range cached {
		objects[e.ID()] = e
	}
	wanted, priorities := checkReport(t, report, truth, objects)
	for name, e := range cached {
		if e.ID() != truth[name].ID || e.View().Content != truth[name].Content {
			t.Fatalf("%s is %+v, want %+v", name, e.View(), truth[name])
		}
		if e.View().Kind == tree.File && e.Standing.Hoard != priorities[e.ID()] {
			t.Fatalf("%s has the hoard priority %d, want %d", name, e.Standing.Hoard, priorities[e.ID()])
		}
	}

	room, scale := n.config.Space.Report(), n.config.Space.Scale()
	if room.Used > room.Limit {
		t.Fatalf("the cache holds %d bytes of %d", room.Used, room.Limit)
	}
	for id, file := range wanted {
		if isCached(objects[id], file) {
			continue
		}
		affordable, pending := room.Free-n.config.Space.Headroom(), scale.Weight*float64(priorities[id])
		guaranteed, isWithin := room.Limit*3/4, hoardedFrom(objects, priorities[id]) < room.Limit*3/4
		if isWithin {
			guaranteed -= cache.CostOf(file.Content.Size)
		}
		for _, other := range objects {
			hoard := other.Standing.Hoard
			isBeyond := hoard == 0 || hoard < priorities[id] && hoardedFrom(objects, hoard+1) >= guaranteed
			if isBeyond && (isWithin || scale.Rank(other.Standing).Priority < pending) {
				affordable += other.Copy.Bytes
			}
		}
		if cache.CostOf(file.Content.Size) <= affordable {
			t.Fatalf("%s, of %d bytes at priority %d, is missing although %d bytes are to be had", file.Links[0].Name, file.Content.Size, priorities[id], affordable)
		}
	}

	calls := n.calls.Load()
	if check(t, n.hoard.walk(ctx)); n.calls.Load() != calls || !cmp.Equal(cached, n.entries()) {
		t.Fatalf("a second walk has made %d calls and these changes: %s", n.calls.Load()-calls, cmp.Diff(cached, n.entries()))
	}
}

// hoardedFrom adds up the sent copies that have a hoard priority of at least lowest.
func hoardedFrom[K comparable](entries map[K]cache.Entry, lowest int) (bytes int64) {
	counted := map[tree.ID]bool{}
	for _, e := range entries {
		if e.Standing.Hoard >= lowest && e.Rules != "" && !e.Copy.Unsent && !counted[e.ID()] {
			bytes, counted[e.ID()] = bytes+e.Copy.Bytes, true
		}
	}
	return bytes
}

// checkGuarantee has programs read other files and take all the room that they can. Down to each
// priority, the hoard must keep what it had of three quarters of the cache, and what its report promised.
func checkGuarantee(t *rapid.T, n *node) {
	report, before := n.report(), n.entries()
	for _, name := range rapid.SliceOfN(filePaths, 0, 3).Draw(t, "reads") {
		// Reading what is hoarded can change the hoard.
		if e, isKnown := before[name]; isKnown && e.Standing.Hoard == 0 {
			_ = n.open(name)
		}
	}
	for {
		release, err := n.config.Space.TryReserve(4096)
		if err != nil {
			break
		}
		defer release()
	}
	after := n.entries()
	for _, e := range before {
		hoard := max(e.Standing.Hoard, 1)
		if want := min(hoardedFrom(before, hoard), n.config.Space.Limit()*3/4); hoardedFrom(after, hoard) < want {
			t.Fatalf("the priorities from %d have %d bytes left, want %d", hoard, hoardedFrom(after, hoard), want)
		}
	}
	for i, profile := range n.report().Profiles {
		for j, entry := range profile.Entries {
			if was := report.Profiles[i].Entries[j]; was.CachedBytes-entry.CachedBytes > was.UnguaranteedBytes {
				t.Fatalf("the report on an entry was %+v, and is %+v", was.Coverage, entry.Coverage)
			}
		}
	}
}

func isCached(e cache.Entry, file tree.Object) bool {
	return file.Content.Size == 0 || e.Copy.Exists() && e.Copy.Content == file.Content
}

// checkReport compares each line of a report with the truth. It returns the hoarded
// files and their priorities.
func checkReport(t *rapid.T, report hoardspec.Report, truth picture, objects map[tree.ID]cache.Entry) (map[tree.ID]tree.Object, map[tree.ID]int) {
	compare := func(what string, got hoardspec.Coverage, files map[tree.ID]tree.Object, problem hoardspec.Coverage) {
		var want hoardspec.Coverage
		for id, file := range files {
			if want.WantedFiles, want.WantedBytes = want.WantedFiles+1, want.WantedBytes+file.Content.Size; isCached(objects[id], file) {
				want.CachedFiles, want.CachedBytes = want.CachedFiles+1, want.CachedBytes+file.Content.Size
			} else {
				want.Reason = hoardspec.NoSpace
			}
		}
		want = want.With(problem)
		if want.Detail, want.UnguaranteedBytes = got.Detail, got.UnguaranteedBytes; got != want {
			t.Fatalf("the report on %s is %+v, want %+v", what, got, want)
		}
	}
	wanted, priorities, worst := map[tree.ID]tree.Object{}, map[tree.ID]int{}, hoardspec.Coverage{}
	for _, profile := range report.Profiles {
		ofProfile, worstOfProfile := map[tree.ID]tree.Object{}, hoardspec.Coverage{}
		for _, entry := range profile.Entries {
			files, exists := truth.files(entry.Entry)
			var problem hoardspec.Coverage
			if !exists {
				problem.Reason = hoardspec.NoSuchPath
			} else if len(entry.Include) > 0 && len(files) == 0 {
				problem.Reason = hoardspec.NoMatch
			}
			compare(fmt.Sprintf("%+v", entry.Entry), entry.Coverage, files, problem)
			for id, file := range files {
				ofProfile[id], priorities[id] = file, max(priorities[id], hoardspec.Profile{Scale: profile.Scale}.Scaled(entry.Priority))
			}
			worstOfProfile = worstOfProfile.With(problem)
		}
		compare("profile "+profile.Name, profile.Coverage, ofProfile, worstOfProfile)
		maps.Copy(wanted, ofProfile)
		worst = worst.With(worstOfProfile)
	}
	compare("the hoard", report.Coverage, wanted, worst)
	return wanted, priorities
}
