package hoard

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

// version is the contents of a tree's files, by path.
type version = map[string]string

// offlineTree returns what programs would read below a name in the top directory if the
// link failed now. The name may be that of a symlink to another one there.
func (n *node) offlineTree(name string) (files version, err error) {
	files = version{}
	return files, n.Inspect(func(c *cache.Cache) error {
		top := c.Find(tree.Link{Dir: tree.Root, Name: name})
		if top != nil && top.View().Kind == tree.Symlink {
			top = c.Find(tree.Link{Dir: tree.Root, Name: top.View().Target})
		}
		if top == nil {
			return fmt.Errorf("%s leads nowhere", name)
		}
		return n.readInto(files, c, ".", top)
	})
}

func (n *node) readInto(files version, c *cache.Cache, name string, e *cache.Entry) error {
	switch isDir := e.View().Kind == tree.Dir; {
	case isDir && !e.Listed, !isDir && (!e.Copy.Exists() || e.IsStale()):
		return fmt.Errorf("%s is not cached", name)
	case isDir:
		for child := range c.Children(e.ID(), 0) {
			if err := n.readInto(files, c, path.Join(name, child.Name), child.Entry); err != nil {
				return err
			}
		}
		return nil
	}
	file, err := n.config.Blobs.Open(e.Copy.Blob)
	if err != nil {
		return err
	}
	data, err := io.ReadAll(io.NewSectionReader(file, 0, e.Copy.Size+1))
	files[name] = string(data)
	return errors.Join(err, file.Close())
}

func (n *node) removeAll(name string) {
	var doomed []string
	all := n.entries()
	for other := range all {
		if other == name || strings.HasPrefix(other, name+"/") {
			doomed = append(doomed, other)
		}
	}
	slices.Sort(doomed)
	for _, name := range slices.Backward(doomed) {
		e := all[name]
		check(n.t, n.in(name, func(dir volume.Node, base string) error { return n.Remove(ctx, dir, base, e.View().Kind == tree.Dir) }))
	}
}

// wantTidy checks that a switch has left nothing behind.
func (n *node) wantTidy() {
	n.t.Helper()
	check(n.t, n.Inspect(func(c *cache.Cache) error {
		c.Check(func(problem string) { n.t.Errorf("%s", problem) })
		if s := c.Totals.Switch; s.Objects != 0 || s.Missing != 0 || s.Target != 0 || c.Totals.Staged != 0 {
			n.t.Errorf("the switch is at %+v, and changes up to %d are staged", s, c.Totals.Staged)
		}
		return nil
	}))
}

// The ways to publish a version. All but the last two make a new directory.
const (
	byLink      = "move the link"
	byLinkAndRm = "move the link, and remove the old tree"
	byRename    = "rename the directories"
	byHardLinks = "rename the directories, and link what is unchanged"
	byRewriting = "rewrite the files"
	byReplacing = "rename over the files"
	hoardedName = "current"
	manifest    = "manifest"
)

var ways = []string{byLink, byLinkAndRm, byRename, byHardLinks, byRewriting, byReplacing}

// publisher makes versions of the tree at hoardedName. Others see each whole or not at all.
type publisher struct {
	*node
	// dir is where the link hoardedName leads.
	dir      string
	versions []version
}

func newPublisher(writer *node, names ...string) *publisher {
	p := &publisher{node: writer, dir: "v0"}
	p.versions = []version{p.next(names)}
	p.writeTree(p.dir, p.versions[0])
	check(p.t, p.symlink(p.dir, hoardedName))
	p.sync()
	return p
}

func (p *publisher) latest() version { return p.versions[len(p.versions)-1] }

// next returns a version that has the given files. Those named "same" never change.
func (p *publisher) next(names []string) version {
	files := version{}
	for _, name := range append([]string{manifest}, names...) {
		files[name] = fmt.Sprintf("%s of version %d", name, len(p.versions))
		if path.Base(name) == "same" {
			files[name] = name
		}
	}
	return files
}

func (p *publisher) writeTree(dir string, files version) {
	for _, name := range slices.Sorted(maps.Keys(files)) {
		check(p.t, p.write(path.Join(dir, name), files[name]))
	}
}

// publish makes a version. If between is not nil, a new directory is committed before it is put in
// place, and between runs then.
func (p *publisher) publish(way string, names []string, between func()) {
	old, files, fresh := p.latest(), p.next(names), fmt.Sprintf("v%d", len(p.versions))
	switch way {
	case byRewriting, byReplacing:
		p.updateInPlace(old, files, way == byReplacing)
	default:
		p.prepare(fresh, old, files, way == byHardLinks)
		if between != nil {
			p.sync()
			between()
		}
		p.swap(way, fresh)
	}
	p.versions = append(p.versions, files)
	p.sync()
}

func (p *publisher) updateInPlace(old, files version, replaces bool) {
	for _, name := range slices.Sorted(maps.Keys(old)) {
		if files[name] == "" {
			p.removeAll(path.Join(p.dir, name))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		switch target := path.Join(p.dir, name); {
		case files[name] == old[name]:
		case replaces:
			check(p.t, p.write("draft", files[name]))
			check(p.t, p.rename("draft", target))
		default:
			check(p.t, p.write(target, files[name]))
		}
	}
}

func (p *publisher) prepare(fresh string, old, files version, links bool) {
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if !links || files[name] != old[name] {
			check(p.t, p.write(path.Join(fresh, name), files[name]))
			continue
		}
		file, err := p.find(path.Join(p.dir, name), false)
		check(p.t, err)
		check(p.t, p.in(path.Join(fresh, name), func(dir volume.Node, base string) error {
			_, err := p.Link(ctx, file.Node, dir, base)
			return err
		}))
	}
}

func (p *publisher) swap(way, fresh string) {
	if way == byRename || way == byHardLinks {
		check(p.t, p.rename(p.dir, "old"))
		check(p.t, p.rename(fresh, p.dir))
		p.removeAll("old")
		return
	}
	check(p.t, p.symlink(fresh, "link"))
	check(p.t, p.rename("link", hoardedName))
	if way == byLinkAndRm {
		p.removeAll(p.dir)
	}
	p.dir = fresh
}

// shownAt returns the number of the version that a node would have offline.
func (p *publisher) shownAt(n *node) (int, error) {
	files, err := n.offlineTree(hoardedName)
	if err != nil {
		return 0, err
	}
	number := slices.IndexFunc(p.versions, func(v version) bool { return maps.Equal(v, files) })
	if number < 0 {
		return 0, fmt.Errorf("the tree is no whole version: %.80q", files)
	}
	return number, nil
}

func (p *publisher) wantShown(n *node, want int) {
	p.t.Helper()
	if got, err := p.shownAt(n); err != nil || got != want {
		p.t.Fatalf("the node shows version %d (%v), want %d", got, err, want)
	}
}

// newHoarder returns a publisher, and a node that has its first version and a link to Vice.
func newHoarder(t tester, cacheSize int64, names ...string) (*publisher, *node, *link) {
	writer, n := newNodes(t, cacheSize)
	p := newPublisher(writer, names...)
	n.add(hoardspec.Entry{Path: hoardedName, Priority: 500})
	n.walk()
	p.wantShown(n, 0)
	return p, n, linkUp(n)
}

func checkButOffline(t tester, err error) {
	t.Helper()
	if !errors.Is(err, protocol.ErrUnavailable) {
		check(t, err)
	}
}

var someFiles = []string{"f", "same", "d/f", "d/same", "d/e/f", "g/f"}

func TestTreeIsWholeWhicheverCallFails(t *testing.T) {
	t.Parallel()
	for _, way := range ways {
		t.Run(way, func(t *testing.T) {
			for calls, shown := 0, 0; shown == 0; calls++ {
				p, n, l := newHoarder(t, 1<<20, someFiles[:5]...)
				p.publish(way, someFiles[1:], nil)
				l.failAfter(calls)
				checkButOffline(t, n.refresh())
				checkButOffline(t, n.hoard.walk(ctx))
				n.crash()
				checkButOffline(t, n.hoard.walk(ctx))
				var err error
				if shown, err = p.shownAt(n); err != nil {
					t.Fatalf("after %d calls: %v", calls, err)
				}
				if isWhole := n.report().Reason == ""; calls > 0 && isWhole != (shown == 1) {
					t.Errorf("after %d calls version %d is shown, and the report is %+v", calls, shown, n.report().Coverage)
				}
				l.before = nil
				n.walk()
				p.wantShown(n, 1)
				n.wantTidy()
			}
		})
	}
}

func TestSwitchSkipsAVersionThatWasRemovedAfterAProgramListedIt(t *testing.T) {
	t.Parallel()
	p, n, l := newHoarder(t, 1<<20)
	p.publish(byLink, []string{"d/f"}, nil)
	check(t, n.refresh())
	l.failAfter(0)
	checkButOffline(t, n.hoard.walk(ctx))
	l.before = nil
	_ = n.open(path.Join(p.dir, "d/absent"))

	p.publish(byLinkAndRm, nil, func() { check(t, n.refresh()) })
	check(t, n.refresh())
	l.after = func() {
		_, err := p.shownAt(n)
		check(t, err)
	}
	l.failAfter(3)
	checkButOffline(t, n.hoard.walk(ctx))
	l.after()
	l.before = nil
	n.walk()
	p.wantShown(n, 2)
}

// Versions are published at any moment, also while an answer is on its way.
func TestProgramsSeeOneWholeVersionAfterAnother(t *testing.T) {
	t.Parallel()
	anyFiles := rapid.SliceOfDistinct(rapid.SampledFrom(someFiles), rapid.ID)
	rapid.Check(t, func(t *rapid.T) {
		p, n, l := newHoarder(t, 1<<20, anyFiles.Draw(t, "files")...)
		l.pageSize = rapid.SampledFrom([]int{0, 1, 4}).Draw(t, "page size")
		var (
			shown   int
			failure error
		)
		look := func() {
			now, err := p.shownAt(n)
			if err == nil && now < shown {
				err = fmt.Errorf("version %d follows version %d", now, shown)
			}
			shown, failure = now, errors.Join(failure, err)
		}
		// troubled runs work while the link fails, or a version is published, at one of its calls.
		troubled := func(t *rapid.T, work func() error) {
			way, files := rapid.SampledFrom(ways).Draw(t, "way"), anyFiles.Draw(t, "files")
			publishAt := rapid.IntRange(0, 8).Draw(t, "publish at")
			l.failAfter(rapid.SampledFrom([]int{1000, 1000, 0, 1, 2, 3, 4, 6}).Draw(t, "calls"))
			l.after = func() {
				look()
				if publishAt--; publishAt == 0 {
					p.publish(way, files, nil)
				}
			}
			checkButOffline(t, work())
			l.before, l.after = nil, nil
		}
		t.Repeat(map[string]func(*rapid.T){
			"publish": func(t *rapid.T) {
				var between func()
				if rapid.Bool().Draw(t, "learns of the new directory first") {
					between = func() { check(t, n.refresh()) }
				}
				p.publish(rapid.SampledFrom(ways).Draw(t, "way"), anyFiles.Draw(t, "files"), between)
			},
			"refresh": func(t *rapid.T) { troubled(t, n.refresh) },
			"walk":    func(t *rapid.T) { troubled(t, func() error { return n.hoard.walk(ctx) }) },
			"follow": func(t *rapid.T) {
				check(t, n.refresh())
				troubled(t, func() error { return n.hoard.walk(ctx) })
			},
			"read the newest tree": func(t *rapid.T) {
				_ = n.open(path.Join(p.dir, rapid.SampledFrom(someFiles).Draw(t, "file"))) // it may have no such file
			},
			"write elsewhere": func(*rapid.T) { n.writeAll(version{"own": fmt.Sprint(len(p.versions), shown)}) },
			"forget history":  func(t *rapid.T) { check(t, vicetest.ForgetHistory(ctx, n.vice)) },
			"crash":           func(*rapid.T) { n.crash() },
			"": func(t *rapid.T) {
				look()
				check(t, failure)
			},
		})
		if report := n.walk(); report.Reason != "" {
			t.Fatalf("the report is %+v", report.Coverage)
		}
		p.wantShown(n, len(p.versions)-1)
		n.wantTidy()
		wantSameTree(t, p.node, n)
	})
}

// wantSameTree checks that a node has every object where the writer has it, and no others.
func wantSameTree(t tester, writer, n *node) {
	writer.sync()
	if got, want := pictureOf(n), pictureOf(writer); !maps.EqualFunc(got, want, func(a, b tree.Object) bool { return a.ID == b.ID && a.Content == b.Content }) {
		t.Fatalf("the node has %q, and the writer %q, or other objects there", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
	objects := map[tree.ID]bool{}
	for _, e := range n.entries() {
		objects[e.ID()] = true
	}
	if cached := n.Usage().Objects + 1; cached != int64(len(objects)) { // the top directory is not counted
		t.Fatalf("the cache has %d objects, and %d of them can be reached", cached, len(objects))
	}
}
