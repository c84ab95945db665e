package hoard

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/fetch"
)

// wantCached checks which files a node has copies of.
func wantCached(t *testing.T, n *node, want ...string) {
	t.Helper()
	all := n.entries()
	got := slices.DeleteFunc(slices.Sorted(maps.Keys(all)), func(name string) bool { return !all[name].Copy.Exists() })
	if !slices.Equal(got, want) {
		t.Errorf("the cache has %q, want %q", got, want)
	}
}

// grid returns files of one block each in dirs directories below top.
func grid(top string, dirs, files int) map[string]string {
	all := map[string]string{}
	for i := range dirs * files {
		name := fmt.Sprintf("%s/%d/%d", top, i/files, i%files)
		all[name] = name
	}
	return all
}

func TestStaticEntryKeepsToItsFirstNames(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 1<<20)
	n.add(hoardspec.Entry{Path: "c", Reach: hoardspec.Children, Static: true}, hoardspec.Entry{Path: "d", Static: true})
	if report := n.walk(); report.Reason != hoardspec.NoSuchPath {
		t.Errorf("before the paths exist the report is %+v", report.Coverage)
	}
	writer.writeAll(map[string]string{"c/old": "1", "c/sub/deep": "2", "d/sub/old": "3"})
	n.walk()
	n.crash()
	writer.writeAll(map[string]string{"c/new": "4", "d/sub/new": "5", "d/other/new": "6", "saved": "7"})
	check(t, writer.rename("saved", "d/sub/old"))
	writer.sync()
	if report := n.walk(); report.Reason != "" || report.WantedFiles != 2 {
		t.Errorf("the report is %+v", report.Coverage)
	}
	wantCached(t, n, "c/old", "d/sub/old")

	n.add(hoardspec.Entry{Path: "d", Static: true})
	n.walk()
	wantCached(t, n, "c/old", "d/other/new", "d/sub/new", "d/sub/old")
}

func TestStaticEntryOfAProfileOutlastsOtherEdits(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 1<<20)
	set := func(priority int) bool {
		changed, err := n.hoard.SetProfiles([]hoardspec.Profile{{Name: "p", Entries: []hoardspec.Entry{{Path: "d", Priority: priority, Static: true}}}})
		check(t, err)
		n.walk()
		return changed
	}
	writer.writeAll(map[string]string{"d/old": "1"})
	set(10)
	writer.writeAll(map[string]string{"d/new": "2"})
	if set(10) || !set(20) {
		t.Error("only the new priority should count as a change")
	}
	wantCached(t, n, "d/old")
}

// The way to the second path leads through a directory that the first no longer takes in.
func TestFilesLoseTheirPriorityWithTheirEntry(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 1<<20)
	writer.writeAll(map[string]string{"c/c/f": "1"})
	n.add(hoardspec.Entry{Path: "."})
	n.walk()
	n.add(hoardspec.Entry{Path: ".", Reach: hoardspec.Object}, hoardspec.Entry{Path: "c/other"})
	if n.walk(); n.entries()["c/c/f"].Standing.Hoard != 0 {
		t.Error("the file is still hoarded")
	}
}

func TestFilesComeInBatchesHighestPriorityFirst(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64<<20)
	for size, top := range []string{"high", "middle", "low"} {
		files := grid(top, 10, 20)
		for name := range files {
			files[name] = fmt.Sprintf("%*s", 100*(size+1), name)
		}
		writer.writeAll(files)
	}
	var sizes []int64
	n.getting = func(ctx context.Context, refs []content.Ref) error {
		if sizes = append(sizes, refs[0].Size); traffic.ClassOf(ctx) != traffic.Hoard {
			t.Error("a hoarded file does not yield to other traffic")
		}
		return nil
	}
	n.add(hoardspec.Entry{Path: "low", Priority: 1}, hoardspec.Entry{Path: "high", Priority: 900}, hoardspec.Entry{Path: "middle"})
	if report := n.walk(); report.CachedFiles != 600 || !slices.Equal(sizes, []int64{100, 200, 300}) || n.calls.Load() > 6 {
		t.Errorf("%d files came in %d calls, those for chunks with files of %d bytes", report.CachedFiles, n.calls.Load(), sizes)
	}
}

// stall makes the node's calls for the chunks of large files wait until they are
// cancelled, if they are a hoard walk's. It returns a channel with a word for each.
func stall(n *node) <-chan struct{} {
	stalled := make(chan struct{}, 100)
	n.getting = func(ctx context.Context, refs []content.Ref) error {
		if traffic.ClassOf(ctx) != traffic.Hoard || refs[0].Size < 1000 {
			return nil
		}
		stalled <- struct{}{}
		<-ctx.Done()
		return ctx.Err()
	}
	return stalled
}

func TestLargeFileHoldsNothingElseUp(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64<<20)
	writer.writeAll(map[string]string{"d/large": strings.Repeat("large", fetch.SmallFile), "urgent": "now"})
	n.sync()
	n.add(hoardspec.Entry{Path: "d"})
	stalled := stall(n)
	var walking sync.WaitGroup
	walking.Go(func() { check(t, n.hoard.walk(ctx)) })
	<-stalled
	await := func(name string) {
		for poll := time.Tick(5 * time.Millisecond); !n.entries()[name].Copy.Exists(); {
			<-poll
		}
	}
	writer.writeAll(map[string]string{"d/new": "small"})
	n.sync()
	await("d/new")
	if len(stalled) > 0 {
		t.Error("a file of its own priority has interrupted the large one")
	}
	n.add(hoardspec.Entry{Path: "urgent", Priority: 1000})
	await("urgent")
	<-stalled // it gave way, and has started again

	check(t, n.Truncate(ctx, n.entries()["d/large"].Node, 1)) // a program takes it over
	walking.Wait()
}

func TestOneBadFileIsReportedAndTheRestArrive(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 1<<20)
	writer.writeAll(map[string]string{"a": "1", "bad": "22", "c": "333"})
	n.getting = func(_ context.Context, refs []content.Ref) error {
		if slices.ContainsFunc(refs, func(ref content.Ref) bool { return ref.Size == 2 }) {
			return errors.New("the disk is on fire")
		}
		return nil
	}
	n.add(hoardspec.Entry{Path: "."})
	if report := n.walk(); report.Reason != hoardspec.Failed || report.Detail != "bad: the disk is on fire" {
		t.Errorf("the report is %+v", report.Coverage)
	}
	wantCached(t, n, "a", "c")
	n.getting = nil
	check(t, n.hoard.Walk(ctx))
	wantCached(t, n, "a", "bad", "c")
}

func TestOfflineWalkSaysSo(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 1<<20)
	writer.writeAll(map[string]string{"d/e/f": "1"})
	n.sync()
	n.offline.Store(true)
	n.add(hoardspec.Entry{Path: "d/e"})
	if err := n.hoard.walk(ctx); !errors.Is(err, protocol.ErrUnavailable) || n.report().Reason != hoardspec.Offline {
		t.Errorf("the walk gave %v and %+v", err, n.report().Coverage)
	}
}

func TestScanLeavesTheHoardAlone(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 400<<10)
	n.config.FollowsScans = true
	n.crash()
	scanned := grid("scanned", 10, 30)
	writer.writeAll(grid("hoarded", 2, 40))
	writer.writeAll(scanned)
	n.add(hoardspec.Entry{Path: "hoarded", Priority: 1})
	n.walk()
	for _, name := range slices.Sorted(maps.Keys(scanned)) {
		check(t, errors.Join(n.open(name), n.open(name)))
	}
	if report := n.report(); report.CachedFiles != 80 {
		t.Errorf("after a scan the report is %+v", report.Coverage)
	}
}

func TestHoardLargerThanTheCacheIsFetchedOnce(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 1<<20)
	writer.writeAll(grid("hoarded", 3, 100))
	n.add(hoardspec.Entry{Path: "hoarded"})
	before := n.walk()
	n.getting = func(_ context.Context, refs []content.Ref) error {
		t.Errorf("%d more files are fetched", len(refs))
		return nil
	}
	for i := range 20 {
		check(t, n.write(fmt.Sprint("written", i), "new"))
		check(t, n.hoard.walk(ctx))
		n.sync()
	}
	if after := n.walk(); before.Reason != hoardspec.NoSpace || after.Coverage != before.Coverage {
		t.Errorf("the report was %+v and is %+v", before.Coverage, after.Coverage)
	}
}

func TestUsesCountHoweverSoonTheyFollowEachOther(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 1<<20)
	writer.writeAll(map[string]string{"again": "a", "once": "o", "between": "b"})
	n.sync()
	check(t, errors.Join(n.open("between"), n.open("once"), n.open("again")))
	for range 2 * n.config.Space.Policy.Cooling {
		check(t, n.open("between"))
	}
	check(t, n.open("again"))
	if e := n.entries(); !e["again"].Standing.Reused || !e["between"].Standing.Reused || e["once"].Standing.Reused {
		t.Errorf("the standings are %+v, %+v and, for one use, %+v", e["again"].Standing, e["between"].Standing, e["once"].Standing)
	}
}

// Nothing announces that a file has gone cold, so only the clock can start this walk.
func TestPeriodicWalkTakesTheRoomOfWhatHasCooled(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64<<10)
	writer.writeAll(map[string]string{"guaranteed": strings.Repeat("g", 48<<10), "hot": strings.Repeat("h", 8<<10), "hoarded": strings.Repeat("x", 8<<10)})
	n.add(hoardspec.Entry{Path: "guaranteed", Priority: 1000})
	n.walk()
	use := func(times int) {
		for range times {
			n.config.Space.Use()
		}
	}
	for range 2 {
		check(t, n.open("hot"))
		use(100)
	}
	n.add(hoardspec.Entry{Path: "hoarded"})
	if report := n.walk(); report.Reason != hoardspec.NoSpace {
		t.Fatalf("beside a hot file the report is %+v", report.Coverage)
	}
	n.hoard.mu.Lock()
	n.hoard.short, n.hoard.Interval = nil, 50*time.Millisecond
	n.hoard.mu.Unlock()
	running, stop := context.WithCancel(ctx)
	var walker sync.WaitGroup
	walker.Go(func() { n.hoard.Run(running) })
	defer walker.Wait()
	defer stop()
	await := func(want hoardspec.Reason) {
		for deadline := time.Now().Add(time.Minute); n.report().Reason != want; time.Sleep(5 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("the report is %+v, want the reason %q", n.report().Coverage, want)
			}
		}
	}
	await(hoardspec.NoSpace) // Run's first walk is over
	use(20_000)
	await("")
}

func TestObjectsBoundTheCache(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 64<<20)
	n.config.Space.MaxObjects = 100
	for _, top := range []string{"low", "high"} {
		writer.writeAll(grid(top, 4, 15))
	}
	n.add(hoardspec.Entry{Path: "low", Priority: 1})
	n.walk()
	n.add(hoardspec.Entry{Path: "high", Priority: 2})
	entries := n.walk().Profiles[0].Entries
	if high, low := entries[0], entries[1]; high.Reason != "" || high.CachedFiles != 60 || low.Reason != hoardspec.NoSpace || low.CachedFiles != 30 {
		t.Errorf("the report is %+v", entries)
	}
}

// Whatever is shed and listed again, the cache keeps its bound, keeps the way to each
// of its files, and comes to rest.
func TestSheddingComesToRest(t *testing.T) {
	// Not parallel: other tests use filePaths, and rapid names a generator without a lock.
	rapid.Check(t, func(t *rapid.T) {
		writer, n := newNodes(t, 1<<20)
		n.config.Space.MaxObjects = rapid.Int64Range(7, 16).Draw(t, "objects")
		files := rapid.SliceOfN(filePaths, 10, 20).Draw(t, "files")
		for _, name := range files {
			check(t, writer.write(name, name))
		}
		_, err := writer.find(dirPaths.Draw(t, "empty"), true)
		check(t, err)
		writer.sync()
		for range 4 {
			n.add(anyEntries.Draw(t, "entry"))
			n.sync()
			check(t, n.open(rapid.SampledFrom(files).Draw(t, "read")))
			n.walk()
			cached, room, calls := n.entries(), n.config.Space.Report(), n.calls.Load()
			if room.Objects > room.MaxObjects || room.Objects != int64(len(cached)-1) {
				t.Fatalf("the cache counts %d objects of %d, and has a way to %d", room.Objects, room.MaxObjects, len(cached)-1)
			}
			if n.walk(); n.calls.Load() != calls || !cmp.Equal(cached, n.entries()) {
				t.Fatalf("a second walk has made %d calls and these changes: %s", n.calls.Load()-calls, cmp.Diff(cached, n.entries()))
			}
		}
	})
}

func TestOfflineLogIsBoundedByObjects(t *testing.T) {
	t.Parallel()
	_, n := newNodes(t, 1<<20)
	n.config.Space.MaxObjects = 100
	n.offline.Store(true)
	var err error
	for i := 0; err == nil && i <= 101; i++ {
		_, err = n.Make(ctx, cache.RootNode, fmt.Sprint(i), tree.Dir, tree.Traits{})
	}
	if !errors.Is(err, syscall.ENOSPC) || n.Pending() != 100 {
		t.Errorf("got %v after %d records", err, n.Pending())
	}
}

// The ratio of the two is the figure: an idle walk must not cost time per file.
func BenchmarkIdleWalk(b *testing.B) {
	for _, dirs := range []int{1, 100} {
		writer, n := newNodes(b, 1<<30)
		writer.writeAll(grid("d", dirs, 100))
		n.add(hoardspec.Entry{Path: "d"})
		n.walk()
		b.Run(fmt.Sprint(100*dirs, " files"), func(b *testing.B) {
			for b.Loop() {
				check(b, n.hoard.walk(ctx))
			}
		})
	}
}

// Allocations stand for work, and unlike time they are the same on every machine.
func TestIdleWalkDoesNoWorkPerFile(t *testing.T) {
	cost := func(dirs int) float64 {
		writer, n := newNodes(t, 1<<20)
		writer.writeAll(grid("d", dirs, 100))
		n.add(hoardspec.Entry{Path: "d"})
		n.walk()
		return testing.AllocsPerRun(10, func() {
			check(t, n.hoard.walk(ctx))
			n.report()
		})
	}
	// Both hoards are larger than the cache, which is the harder case.
	if small, large := cost(3), cost(9); large > 1.5*small {
		t.Errorf("an idle walk makes %v allocations for 300 files, and %v for 900", small, large)
	}
}

func TestInterruptedDownloadOutranksAnotherVolumesCopies(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 16<<20)
	noise := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // it never fails
	writer.writeAll(map[string]string{"large": string(noise)})
	n.sync()
	var calls atomic.Int64
	n.getting = func(_ context.Context, refs []content.Ref) error {
		if refs[0].Level == 0 && calls.Add(1) > 1 {
			return protocol.ErrUnavailable
		}
		return nil
	}
	if err := n.open("large"); !errors.Is(err, protocol.ErrUnavailable) {
		t.Fatalf("the download gives %v", err)
	}
	defer n.config.Space.Join(writer.Volume, 0)()
	for _, isKept := range []bool{true, false} {
		release, err := n.config.Space.TryReserve(n.config.Space.Report().Free + 1)
		check(t, err)
		if release(); n.Usage().Bytes > 0 != isKept || writer.Usage().Bytes > 0 {
			t.Errorf("once room is short, the download keeps %d bytes and the other volume %d", n.Usage().Bytes, writer.Usage().Bytes)
		}
	}
}
