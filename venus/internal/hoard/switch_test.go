package hoard

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// plan lets a node learn of a version and list it, but fetch no file.
func (n *node) plan() {
	n.t.Helper()
	n.getting = func(context.Context, []content.Ref) error { return protocol.ErrUnavailable }
	n.sync()
	if err := n.hoard.walk(ctx); !errors.Is(err, protocol.ErrUnavailable) {
		n.t.Fatalf("a walk that can fetch nothing gives %v", err)
	}
	n.getting = nil
}

func (n *node) wantTree(name string, want version) {
	n.t.Helper()
	if got, err := n.offlineTree(name); err != nil || !maps.Equal(got, want) {
		n.t.Fatalf("%s has %.80q (%v), want %.80q", name, got, err, want)
	}
}

func TestTreeThatChangesAtEveryCallAdvances(t *testing.T) {
	t.Parallel()
	for _, way := range []string{byLink, byRewriting, byReplacing} {
		t.Run(way, func(t *testing.T) {
			p, n, l := newHoarder(t, 4<<20, someFiles...)
			walking, stop := context.WithCancel(ctx)
			defer stop()
			seen := map[int]bool{}
			l.after = func() {
				shown, err := p.shownAt(n)
				if seen[shown] = true; err != nil {
					t.Error(err)
				}
				if len(seen) > 3 || len(p.versions) > 40 {
					stop()
				}
				p.publish(way, someFiles, nil)
				if !l.isRefreshing {
					n.sync()
				}
			}
			p.publish(way, someFiles, nil)
			n.sync()
			if err := n.hoard.walk(walking); !errors.Is(err, context.Canceled) || len(seen) <= 3 {
				t.Errorf("of %d versions the node has shown %v, and the walk gives %v", len(p.versions), seen, err)
			}
		})
	}
}

func TestPendingSwitchHoldsNothingElseUp(t *testing.T) {
	t.Parallel()
	p, n, _ := newHoarder(t, 1<<20, "f")
	p.publish(byLink, []string{"f"}, nil)
	n.plan()
	p.writeAll(version{"theirs": "1"})
	n.writeAll(version{"ours": "2", "v0/ours": "3"})
	check(t, n.open("theirs"))
	p.sync()
	check(t, p.open("ours"))
	want := maps.Clone(p.versions[0])
	want["ours"] = "3"
	n.wantTree(hoardedName, want)
	if report := n.report(); report.Reason != hoardspec.Fetching {
		t.Errorf("the report is %+v", report.Coverage)
	}
	n.walk()
	n.wantTidy()
	wantSameTree(t, p.node, n)
}

func TestWriteInATreeThatHasBeenReplacedLandsInTheNewOne(t *testing.T) {
	t.Parallel()
	p, n, _ := newHoarder(t, 1<<20, "f")
	p.publish(byRename, []string{"f"}, nil)
	n.plan()
	n.writeAll(version{"v0/ours": "1"})
	check(t, n.open("v0/ours"))
	n.walk()
	want := maps.Clone(p.latest())
	want["ours"] = "1"
	n.wantTree(hoardedName, want)
	n.wantTidy()
	wantSameTree(t, p.node, n)
}

func TestOwnChangesAreNotUndoneByAPendingSwitch(t *testing.T) {
	t.Parallel()
	p, n, _ := newHoarder(t, 1<<20, "removed", "kept")
	p.publish(byRewriting, []string{"kept", "dir/theirs"}, nil)
	n.plan()
	n.removeAll("v0/removed")
	n.writeAll(version{"v0/dir/ours": "1"}) // Vice merges the two directories
	if _, err := n.find("v0/removed", false); !errors.Is(err, volume.ErrNoEntry) {
		t.Errorf("looking for a file that both nodes have removed gives %v", err)
	}
	check(t, n.open("v0/dir/ours"))
	n.walk()
	want := maps.Clone(p.latest())
	want["dir/ours"] = "1"
	n.wantTree(hoardedName, want)
	n.wantTidy()
}

func TestSwitchIsMadeAnywayIfBothVersionsDoNotFit(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 256<<10)
	versionOf := func(fill string) version {
		files := version{}
		for i := range 10 {
			files[fmt.Sprint(i)] = strings.Repeat(fmt.Sprint(fill, i), 8<<10)
		}
		return files
	}
	p := &publisher{node: writer}
	p.writeTree("v0", versionOf("a"))
	check(t, p.symlink("v0", hoardedName))
	p.sync()
	n.add(hoardspec.Entry{Path: hoardedName})
	n.walk()
	p.writeTree("v1", versionOf("b"))
	p.swap(byLink, "v1")
	p.sync()
	n.plan()
	n.wantTree(hoardedName, versionOf("a")) // room has been made for as much as fits beside it
	n.walk()
	n.wantTree(hoardedName, versionOf("b"))
	n.wantTidy()
}

func TestSwitchIsMadeAnywayIfAFileFailsForGood(t *testing.T) {
	t.Parallel()
	p, n, _ := newHoarder(t, 1<<20, "bad")
	p.publish(byRewriting, []string{"bad"}, nil)
	n.getting = func(_ context.Context, refs []content.Ref) error {
		for _, ref := range refs {
			if ref.Matches([]byte(p.latest()["bad"])) {
				return errors.New("a bad disk")
			}
		}
		return nil
	}
	for range maxTries {
		p.wantShown(n, 0)
		for id, f := range n.hoard.failures {
			f.retry = time.Time{}
			n.hoard.failures[id] = f
		}
		n.walk()
	}
	if report := n.report(); report.Reason != hoardspec.Failed || report.CachedFiles != 1 || !strings.Contains(report.Detail, "v0/bad: ") {
		t.Errorf("the report is %+v", report.Coverage)
	}
	n.wantTidy()
}

func TestVersionThatViceHasDroppedIsSkipped(t *testing.T) {
	t.Parallel()
	p, n, _ := newHoarder(t, 1<<20, "f")
	p.publish(byRewriting, []string{"f"}, nil)
	n.plan()
	p.publish(byRewriting, []string{"f"}, nil)
	n.getting = func(_ context.Context, refs []content.Ref) error {
		if _, err := p.shownAt(n); err != nil {
			t.Error(err)
		}
		for _, ref := range refs {
			if ref.Matches([]byte(p.versions[1]["f"])) {
				return content.ErrMissing
			}
		}
		return nil
	}
	n.walk()
	p.wantShown(n, 2)
}

func TestPathThatIsReplacedInTwoCommitsNeverLeadsNowhere(t *testing.T) {
	t.Parallel()
	p, n, _ := newHoarder(t, 1<<20, "f")
	n.hoard.Grace = time.Hour
	p.versions = append(p.versions, p.next([]string{"f"}))
	p.writeTree("next", p.latest())
	check(t, p.rename("v0", "old"))
	p.sync()
	if report := n.walk(); report.Reason != hoardspec.Fetching {
		t.Errorf("the report is %+v", report.Coverage)
	}
	p.wantShown(n, 0)
	check(t, p.rename("next", "v0"))
	p.sync()
	n.walk()
	p.wantShown(n, 1)

	for name, end := range map[string]func(){
		"the grace is over": func() { n.hoard.Grace = time.Nanosecond },
		"someone waits":     func() { check(t, n.hoard.Walk(ctx)) },
	} {
		n.hoard.Grace = time.Hour
		check(t, p.rename("v0", "gone"))
		p.sync()
		n.walk()
		p.wantShown(n, 1)
		end()
		if report := n.walk(); report.Reason != hoardspec.NoSuchPath {
			t.Errorf("once %s the report is %+v", name, report.Coverage)
		}
		check(t, p.rename("gone", "v0"))
		p.sync()
		n.walk()
	}
}

func TestCatchingUpWaitsForTheSwitch(t *testing.T) {
	t.Parallel()
	p, n, _ := newHoarder(t, 1<<20, "f")
	p.publish(byLink, []string{"f"}, nil)
	hurried, caughtUp := n.Follower.Hurried.Next(), make(chan error)
	go func() { caughtUp <- n.Follower.CatchUp(ctx, n.vice) }()
	select {
	case err := <-caughtUp:
		t.Fatalf("it has returned %v before the switch", err)
	case <-hurried:
	}
	check(t, n.hoard.walk(ctx))
	check(t, <-caughtUp)
	p.wantShown(n, 1)
}

func TestReaderSeesAnAppendAtTheSwitch(t *testing.T) {
	t.Parallel()
	for name, opensLate := range map[string]bool{"open all along": false, "opened after the fetch": true} {
		t.Run(name, func(t *testing.T) {
			writer, n := newNodes(t, 16<<20)
			writer.writeAll(version{"d/log": "one\n"})
			n.add(hoardspec.Entry{Path: "d"})
			n.walk()
			log, err := n.find("d/log", false)
			check(t, err)
			var opened volume.Opened
			open := func() {
				opened, err = n.OpenFile(ctx, log.Node, volume.Access{Read: true})
				check(t, err)
			}
			if !opensLate {
				open()
			}
			large := strings.Repeat("large", 1<<20)
			writer.writeAll(version{"d/log": "one\ntwo\n", "d/large": large})
			n.sync()
			stalled := stall(n)
			walking, stop := context.WithCancel(ctx)
			walked := make(chan error)
			go func() { walked <- n.hoard.walk(walking) }()
			<-stalled
			for ticks := time.Tick(time.Millisecond); n.missing() > 1; {
				<-ticks
			}
			stop()
			if err := <-walked; !errors.Is(err, context.Canceled) {
				t.Fatalf("a walk that is stopped gives %v", err)
			}
			n.wantTree("d", version{"log": "one\n"})
			if n.getting = nil; opensLate {
				open()
			}
			n.inspect()
			n.walk()
			n.wantTree("d", version{"log": "one\ntwo\n", "large": large})
			file, err := n.config.Blobs.Open(opened.Blob)
			check(t, err)
			defer file.Close()
			if read, err := io.ReadAll(file); string(read) != "one\ntwo\n" {
				t.Errorf("the reader has %q (%v)", read, err)
			}
		})
	}
}

// missing returns how many objects the switch waits for.
func (n *node) missing() (objects int64) {
	check(n.t, n.Inspect(func(c *cache.Cache) error {
		objects = c.Totals.Switch.Missing
		return nil
	}))
	return objects
}

// inspect runs the check that a cache gets while no Venus has it.
func (n *node) inspect() {
	_, err := volume.Inspect(ctx, n.config.DB, n.ID(), n.config.Blobs, func(problem string) { n.t.Errorf("%s", problem) })
	check(n.t, err)
}

func TestSwitchCostsWhatHasChanged(t *testing.T) {
	allocations := func(files int) float64 {
		writer, n := newNodes(t, 64<<20)
		all := version{}
		for i := range files {
			all[fmt.Sprintf("d/%d", i)] = "1"
		}
		writer.writeAll(all)
		n.add(hoardspec.Entry{Path: "d"})
		n.walk()
		serial := 0
		return testing.AllocsPerRun(5, func() {
			serial++
			writer.writeAll(version{"d/0": fmt.Sprint("changed", serial), fmt.Sprint("d/new", serial): "new"})
			if report := n.walk(); report.Reason != "" {
				t.Fatalf("the report is %+v", report.Coverage)
			}
		})
	}
	if few, many := allocations(10), allocations(1000); many > 1.5*few {
		t.Errorf("a change takes %.0f allocations among 10 files, and %.0f among 1,000", few, many)
	}
}
