package hoard

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

// fill writes new files of one block into dir until the cache is full, and counts them.
func (n *node) fill(dir string) (files int) {
	for ; ; files++ {
		err := n.write(fmt.Sprint(dir, "/new", files), "new")
		if errors.Is(err, syscall.ENOSPC) {
			return files
		}
		check(n.t, err)
	}
}

// useAll opens each file often enough to give it the highest recency.
func (n *node) useAll(files map[string]string) {
	for _, name := range slices.Sorted(maps.Keys(files)) {
		check(n.t, n.open(name))
		for range 2 * n.config.Space.Policy.Cooling {
			n.config.Space.Use()
		}
		check(n.t, n.open(name))
	}
}

func wantCachedFiles(t *testing.T, n *node, path string, want int64) {
	t.Helper()
	for _, e := range n.report().Profiles[0].Entries {
		if e.Path == path && e.CachedFiles != want {
			t.Errorf("%d files of %s are cached, want %d", e.CachedFiles, path, want)
		}
	}
}

func TestHoardOutlastsReadsAndWrites(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64*4096)
	others := grid("other", 2, 40)
	writer.writeAll(grid("hoarded", 2, 20))
	writer.writeAll(others)
	n.sync()
	n.useAll(others)
	n.add(hoardspec.Entry{Path: "hoarded", Priority: 1})
	if report := n.walk(); report.Reason != "" || report.UnguaranteedBytes != 0 {
		t.Fatalf("beside files that are in use the report is %+v", report.Coverage)
	}
	n.useAll(others)
	wantCachedFiles(t, n, "hoarded", 40)

	// What is written is hoarded too, and must not push the rest out of the guarantee.
	n.offline.Store(true)
	for i := range 12 {
		check(t, n.write(fmt.Sprint("hoarded/first", i), "new"))
	}
	n.report()
	n.crash()
	if written := n.fill("hoarded"); written < 10 {
		t.Errorf("there was room for only %d more files", written)
	}
	for name := range grid("hoarded", 2, 20) {
		check(t, n.open(name))
	}
}

func TestGuaranteeGoesToTheHighestPriorities(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64*4096)
	for _, top := range []string{"high", "middle", "low"} {
		files := grid(top, 1, map[string]int{"high": 30, "middle": 24, "low": 6}[top])
		for name := range files {
			files[name] = fmt.Sprintf("%4096s", name)
		}
		writer.writeAll(files)
	}
	n.add(hoardspec.Entry{Path: "high", Priority: 3}, hoardspec.Entry{Path: "middle", Priority: 2}, hoardspec.Entry{Path: "low", Priority: 1})
	report := n.walk()
	got := map[string]int64{"": report.UnguaranteedBytes / 4096}
	for _, e := range report.Profiles[0].Entries {
		got[e.Path] = e.UnguaranteedBytes / 4096
	}
	if want := map[string]int64{"": 12, "high": 0, "middle": 6, "low": 6}; !maps.Equal(got, want) || report.Reason != "" {
		t.Errorf("the blocks beyond the guarantee are %v, want %v; the reason is %q", got, want, report.Reason)
	}
	n.useAll(grid("low", 1, 6))
	n.fill(".")
	for path, want := range map[string]int64{"high": 30, "middle": 18, "low": 0} {
		wantCachedFiles(t, n, path, want)
	}
}

func TestLargeFileTakesTheGuaranteeOfALowerPriority(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64*4096)
	writer.writeAll(grid("low", 1, 40))
	writer.writeAll(map[string]string{"model": strings.Repeat("m", 50*4096)})
	n.add(hoardspec.Entry{Path: "low", Priority: 1})
	n.walk()
	n.useAll(grid("low", 1, 40))
	n.add(hoardspec.Entry{Path: "model", Priority: 2})
	n.walk()
	n.fill(".")
	wantCachedFiles(t, n, "model", 1)
}

func TestVolumesShareTheGuaranteeOfOnePriority(t *testing.T) {
	t.Parallel()
	smallWriter, small := newNodes(t, 64*4096)
	largeWriter, large := newNodes(t, 0)
	large.config.Space = small.config.Space
	large.crash()
	smallWriter.writeAll(grid("d", 1, 10))
	largeWriter.writeAll(grid("d", 1, 60))
	for _, n := range []*node{small, large} {
		n.add(hoardspec.Entry{Path: "d"})
		n.walk()
	}
	if bytes := small.report().UnguaranteedBytes; bytes != 0 {
		t.Errorf("%d bytes of the small hoard are beyond the guarantee", bytes)
	}
	large.useAll(grid("d", 1, 60))
	large.fill(".")
	wantCachedFiles(t, small, "d", 10)
	wantCachedFiles(t, large, "d", 38)
}

func TestNextVersionGivesWayBeforeThePresentOne(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64*4096)
	files := grid("d", 1, 30)
	writer.writeAll(files)
	n.add(hoardspec.Entry{Path: "d"})
	n.walk()
	for name := range files {
		files[name] = "next " + name
	}
	files["d/0/0"] = "x"
	writer.writeAll(files)
	n.sync()
	n.getting = func(_ context.Context, refs []content.Ref) error {
		if slices.ContainsFunc(refs, func(ref content.Ref) bool { return ref.Size == 1 }) {
			return errors.New("the disk is on fire")
		}
		return nil
	}
	check(t, n.hoard.walk(ctx))
	if used := n.config.Space.Report().Used / 4096; used != 59 {
		t.Fatalf("the cache holds %d blocks, want both versions but for one file", used)
	}
	n.offline.Store(true)
	n.fill(".")
	for name := range files {
		check(t, n.open(name))
	}
}

func TestOtherObjectsDoNotShedTheHoard(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64<<20)
	n.config.Space.MaxObjects = 100
	others := grid("other", 2, 30)
	writer.writeAll(grid("hoarded", 4, 20))
	writer.writeAll(others)
	n.add(hoardspec.Entry{Path: "hoarded", Priority: 1})
	n.walk()
	n.useAll(others)
	n.offline.Store(true)
	for i := range 30 {
		check(t, n.write(fmt.Sprint("hoarded/new", i), "new"))
	}
	checkButOffline(t, n.hoard.walk(ctx))
	for name := range grid("hoarded", 4, 20) {
		check(t, n.open(name))
	}
	if e := n.entries(); e["other/0"].Listed || e["other/1"].Listed {
		t.Error("the other directories have not made room")
	}
}

func TestNothingIsEvictedForAWriteThatCannotFit(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64*4096)
	writer.writeAll(map[string]string{"hoarded": strings.Repeat("h", 56*4096), "other": "o"})
	n.add(hoardspec.Entry{Path: "hoarded"})
	n.walk()
	check(t, n.open("other"))
	if _, err := n.config.Space.TryReserve(10 * 4096); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("the reservation gave %v", err)
	}
	wantCached(t, n, "hoarded", "other")
}

func TestFileThatFindsNoRoomBesideTheHoardIsStreamed(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64*4096)
	n.config.Uplink = n
	n.crash()
	writer.writeAll(map[string]string{"hoarded": strings.Repeat("h", 56*4096), "other": strings.Repeat("o", 10*4096)})
	n.add(hoardspec.Entry{Path: "hoarded"})
	n.walk()
	check(t, n.open("other"))
	wantCached(t, n, "hoarded")
}
