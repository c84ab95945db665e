package certify_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

var ctx = context.Background()

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// partition is a node's own copy of a volume, and its log with nothing cancelled.
type partition struct {
	vice    protocol.Service
	volume  tree.ID
	mint    *tree.Mint
	objects map[tree.ID]tree.Object
	log     []tree.Record
	sets    []protocol.AtomicSet
}

type cleaner interface{ Cleanup(func()) }

func newVolume(t cleaner, history string) *partition {
	return newVolumeWith(t, protocol.Settings{}, history)
}

func newVolumeWith(t cleaner, settings protocol.Settings, history string) *partition {
	db := must(kv.OpenMemory())
	t.Cleanup(func() { _ = db.Close() })
	vice := vicetest.New(db, time.Now)
	p := (&partition{vice: vice, volume: must(vice.CreateVolume(ctx, "v", settings)).ID}).fork()
	p.do(history).send()
	return p
}

// fork returns a node that has the volume as it is now.
func (p *partition) fork() *partition {
	q := &partition{vice: p.vice, volume: p.volume, mint: tree.NewMint(), objects: map[tree.ID]tree.Object{}}
	for _, o := range must(p.vice.Changes(ctx, p.volume, 0, 0)).Objects {
		q.Put(o)
	}
	return q
}

func (p *partition) Object(id tree.ID) tree.Object { return p.objects[id] }
func (p *partition) Put(o tree.Object)             { p.objects[o.ID] = o }
func (p *partition) IsEmpty(tree.ID) bool          { return true }

func (p *partition) Lookup(link tree.Link) tree.Object {
	for _, o := range p.objects {
		if o.HasLink(link) {
			return o
		}
	}
	return tree.Object{}
}

func (p *partition) link(name string) tree.Link {
	if dir := path.Dir(name); dir != "." {
		return tree.Link{Dir: p.Lookup(p.link(dir)).ID, Name: path.Base(name)}
	}
	return tree.Link{Dir: tree.Root, Name: name}
}

// do performs transactions in the thesis's words.
func (p *partition) do(history string) *partition {
	for text := range strings.SplitSeq(history, "; ") {
		words := strings.Fields(text)
		at := p.link(words[1])
		o := p.Lookup(at)
		r := tree.Record{ID: p.mint.Next(), Object: o.ID, Kind: o.Kind, Seen: tree.Seen{Content: o.Content}}
		switch words[0] {
		case "mkfile":
			r.Op, r.Object, r.Kind, r.To = tree.OpCreate, p.mint.Next(), tree.File, at
		case "mkdir":
			r.Op, r.Object, r.Kind, r.To = tree.OpCreate, p.mint.Next(), tree.Dir, at
		case "store":
			data := strings.ReplaceAll(words[2], `\n`, "\n")
			r.Op, r.Content = tree.OpStore, must(content.Save(ctx, p.vice.Chunks(p.volume), strings.NewReader(data), int64(len(data))))
		case "rmfile":
			r.Op, r.From, r.Last = tree.OpRemove, at, len(o.Links) == 1
		case "link":
			r.Op, r.To = tree.OpLink, p.link(words[2])
		case "rename":
			r.Op, r.From, r.To = tree.OpRename, at, p.link(words[2])
			if old := p.Lookup(r.To); old.Exists() {
				r.Replaced, r.Last, r.Seen = old.ID, len(old.Links) == 1, tree.Seen{Content: old.Content}
			}
		case "chmod", "chown":
			r.Op, r.Attribute = tree.OpSet, map[string]tree.Attribute{"chmod": tree.Mode, "chown": tree.UID}[words[0]]
			r.Was = o.Get(r.Attribute)
			must(fmt.Sscan(words[2], &r.Value.Number))
		case "readdata":
			continue // queries are not logged
		}
		must(0, tree.Apply(p, r))
		p.log = append(p.log, r)
	}
	return p
}

func (p *partition) batch() protocol.Batch {
	known := slices.DeleteFunc(slices.Collect(maps.Values(p.objects)), func(o tree.Object) bool { return !o.Exists() })
	return protocol.Batch{ID: p.mint.Next(), Node: "n", Records: p.log, Leading: len(p.log), Context: known, Atomic: p.sets}
}

func (p *partition) reintegrate(batch protocol.Batch) protocol.Outcome {
	return must(p.vice.Reintegrate(ctx, p.volume, batch))
}

func (p *partition) send() {
	p.reintegrate(p.batch())
	p.log, p.sets = nil, nil
}

// checkTree checks that at Vice all objects hang from the root, and that each directory
// lists and counts just those that name it.
func (p *partition) checkTree() error {
	now := p.fork()
	taken, entries, subdirs := map[tree.Link]bool{}, map[tree.ID]map[tree.ID]bool{}, map[tree.ID]uint32{}
	for _, o := range now.objects {
		for _, link := range o.Links {
			at := tree.Path(now, link)
			if o.Validate() != nil || taken[link] || now.Object(link.Dir).Kind != tree.Dir || strings.HasPrefix(at, "…") {
				return fmt.Errorf("%s is unsound: %+v", at, o)
			}
			if taken[link] = true; o.Kind == tree.Dir {
				subdirs[link.Dir]++
			}
			if entries[link.Dir] == nil {
				entries[link.Dir] = map[tree.ID]bool{}
			}
			entries[link.Dir][o.ID] = true
		}
	}
	for id, dir := range now.objects {
		if dir.Kind != tree.Dir || !dir.Exists() {
			continue
		}
		listed := map[tree.ID]bool{}
		for _, o := range must(p.vice.List(ctx, p.volume, id, 0)).Objects[1:] {
			listed[o.ID] = true
		}
		if !maps.Equal(listed, entries[id]) || dir.Subdirs != subdirs[id] {
			return fmt.Errorf("%+v lists %v, and is named by %v, of which %d are directories", dir, listed, entries[id], subdirs[id])
		}
	}
	return nil
}

// want checks the volume at Vice: each path with its contents, mode, owner and
// link count where they are not the usual, and then the conflicts.
func (p *partition) want(t *testing.T, want string) {
	t.Helper()
	if err := p.checkTree(); err != nil {
		t.Error(err)
	}
	var words []string
	now := p.fork()
	for _, o := range now.objects {
		for _, link := range o.Links {
			word := tree.Path(now, link)
			if o.Content.Size > 0 {
				word += "=" + string(must(content.ReadAll(ctx, p.vice.Chunks(p.volume), o.Content)))
			}
			if o.Mode+o.UID > 0 {
				word += fmt.Sprintf("(%d,%d)", o.Mode, o.UID)
			}
			words = append(words, word+strings.Repeat("+", len(o.Links)-1+int(o.Subdirs)))
		}
	}
	slices.Sort(words)
	for _, c := range must(p.vice.Conflicts(ctx, p.volume)) {
		words = append(words, "!"+string(c.Kind))
	}
	if got := strings.Join(words, " "); got != want {
		t.Errorf("Vice has %q, want %q", got, want)
	}
}

func TestHistories(t *testing.T) {
	for name, h := range map[string]struct{ before, disconnected, connected, after string }{
		"Figure 7.9, 1: versions of separate objects": {"mkfile f1; mkfile f2", "store f1 a", "store f2 b", "f1=a f2=b"},
		"Figure 7.9, 2a: an identity at the server":   {"mkdir d", "mkfile d/foo; store d/foo a", "mkfile d/foo; store d/foo b; rmfile d/foo", "d d/foo=a"},
		"Figure 7.9, 2b: rights are no conflict":      {"mkdir d", "mkfile d/foo", "chmod d 7", "d(7,0) d/foo"},
		"Figure 7.9, 3: counters":                     {"mkdir d", "mkfile d/foo; mkdir d/x", "mkfile d/bar; mkdir d/y", "d++ d/bar d/foo d/x d/y"},
		"Figure 7.9, 4: queries":                      {"mkdir d", "mkfile d/foo; readdata d", "mkfile d/bar; readdata d", "d d/bar d/foo"},
		"Figure 7.9, 5: twins":                        {"mkdir d; mkfile d/foo", "rmfile d/foo", "rmfile d/foo", "d"},
		"Figure 7.9, 6: an identity at the node":      {"mkdir d", "mkfile d/foo; rmfile d/foo", "mkfile d/foo; store d/foo b", "d d/foo=b"},
		"Figure 7.6: the rest lands": {
			"mkfile f3", "mkdir foo; mkfile foo/bar; store foo/bar a; store f3 c", "mkfile foo; store foo b", "f3=c foo foo.conflict-n-1=b foo/bar=a !NameTaken",
		},
		"what follows a diverted store follows it": {
			"mkfile f; mkfile g", "store f a; chmod f 7; store g c", "store f b", "f.conflict-n-1=a(7,0) f=b g=c !BothWrote",
		},
		"attributes are certified one by one":                   {"mkfile f", "chmod f 7", "chown f 5; store f b; link f g", "f=b(7,5)+ g=b(7,5)+"},
		"an attribute that was set back":                        {"mkfile f", "chmod f 7", "chmod f 5; chmod f 0", "f(7,0)"},
		"contents that were written back":                       {"mkfile f; store f old", "store f a", "store f b; store f old", "f=a"},
		"twin attributes and contents":                          {"mkfile f", "chmod f 7; store f a", "chmod f 7; store f a", "f=a(7,0)"},
		"a twin made of other operations":                       {"mkfile f", "rename f g", "link f g; rmfile f", "g"},
		"link counts add up":                                    {"mkfile f", "link f a", "link f b", "a++ b++ f++"},
		"a link into a directory whose name the file has taken": {"mkdir d; mkfile f", "link f d/g", "rmfile d; link f d", "d d.conflict-n-1++ d/g++ f++ !NameTaken !Revived"},
		"a move into it":                                        {"mkdir d; mkfile f", "rename f d/g", "rmfile d; link f d", "d d.conflict-n-1+ d/g+ !NameTaken !Revived"},
		"a revived file that waits for its name":                {"mkfile f", "mkfile g; store g b; store f a; rmfile g; rename f g", "rmfile f", "g=a !Revived"},
		"a removed file that the node moves and removes":        {"mkfile f", "rename f g; link g h; rmfile g; rmfile h", "rmfile f; mkfile h; store h b", "h=b"},
		"a new directory that comes to hold its removed parent": {"mkdir a", "mkdir a/b; rename a/b c; rename a c/a", "rmfile a", "c+ c/a !Revived"},
		"the same, with a twin":                                 {"mkdir a", "mkdir a/b; rename a/b c; rename a c/a", "rmfile a; mkdir c", "c+ c/a !Revived"},
		"removed directories that change places":                {"mkdir a; mkdir b", "rename b a/b; rename a/b c; rename a c/a", "rmfile a; rmfile b", "c+ c/a !Revived"},
		"the same, with a twin of one":                          {"mkdir a; mkdir b", "rename b a/b; rename a/b c; rename a c/a", "rmfile a; rmfile b; mkdir c", "c+ c/a !Revived"},
		"a new file that a failed move was to replace":          {"mkfile f", "mkfile g; rename f g", "rename f h", "h !NotMoved"},
		"a new file that a twin move was to replace":            {"mkfile f; store f a", "mkfile g; rename f g", "rename f g", "g=a"},
		"the same, with another name":                           {"mkfile f", "mkfile g; link g i; rename f g; rmfile i", "rename f h", "h !NotMoved"},
		"a new file that is kept aside twice, and removed": {
			"mkfile f", "mkfile a; link a b; rmfile b; rmfile a", "mkfile a; store a x; mkfile b; store b y", "a=x b=y f",
		},
		"an old file that a failed move was to replace": {"mkfile f; mkfile g", "rename f g", "rename f h", "g h !NotMoved"},
		"each side removes another name":                {"mkfile f; link f g", "store f a; rmfile f", "rmfile g", "f=a !NotRemoved"},
		"one side removes both":                         {"mkfile f; link f g", "rmfile f; rmfile g", "rmfile g", ""},
		"a kept copy whose file has another name":       {"mkfile f; link f g", "store f a; rmfile f", "store f b", "f.conflict-n-1=a f=b+ g=b+ !BothWrote !NotRemoved"},
		"a revived file that moves twice":               {"mkfile f", "store f a; rename f g; rename g h", "rmfile f", "h=a !Revived"},
		"a revived file whose new name is replaced":     {"mkfile f; mkfile t", "link f g; store f a; rename f h; rename t g", "rmfile f", "g h=a !Revived"},
		"a twin link in a removed directory's twin":     {"mkdir d; mkfile f", "link f d/g", "rmfile d; mkdir d; link f d/g", "d d/g+ f+"},
		"a move to that name":                           {"mkdir d; mkfile f; store f a", "rename f d/g", "rmfile d; mkdir d; link f d/g", "d d/g=a"},
		"a removed file with a new name":                {"mkfile f", "rmfile f", "link f g", "g !NotRemoved"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newVolume(t, h.before)
			disconnected := p.fork().do(h.disconnected)
			for transaction := range strings.SplitSeq(h.connected, "; ") {
				p.do(transaction).send()
			}
			disconnected.send()
			p.want(t, h.after)
		})
	}
}

func TestBatchesApplyExactlyOnce(t *testing.T) {
	p := newVolume(t, "mkfile f")
	node := p.fork().do("store f a; mkfile g")
	p.do("store f b").send()
	first := node.batch()
	outcome := node.reintegrate(first)
	p.fork().do("rmfile g").send()
	if diff := cmp.Diff(outcome, node.reintegrate(first)); diff != "" || len(outcome.Redirects) != 1 {
		t.Errorf("a repeated batch has another outcome than %+v:\n%s", outcome, diff)
	}
	// The same records in a new batch, and then the old batch once more.
	node.do("mkfile h").send()
	node.reintegrate(first)
	p.want(t, "f.conflict-n-1=a f=b h !BothWrote")
}

func TestARecordThatWasOvertakenStillApplies(t *testing.T) {
	p := newVolume(t, "mkdir d").do("mkfile early; mkfile late")
	overtaking := p.batch()
	overtaking.Records, overtaking.Leading = p.log[1:], 0
	p.reintegrate(overtaking)
	p.fork().do("rmfile late").send()
	p.send()
	p.want(t, "d early")
}

func TestMalformedBatchesChangeNothing(t *testing.T) {
	for name, spoil := range map[string]func(*tree.Record){
		"a slash":         func(r *tree.Record) { r.To.Name = "a/b" },
		"a NUL":           func(r *tree.Record) { r.To.Name = "a\x00" },
		"dots":            func(r *tree.Record) { r.To.Name = ".." },
		"a long name":     func(r *tree.Record) { r.To.Name = strings.Repeat("n", 256) },
		"a second root":   func(r *tree.Record) { r.Object = tree.Root },
		"an unknown op":   func(r *tree.Record) { r.Op = 99 },
		"an unknown kind": func(r *tree.Record) { r.Kind = 99 },
	} {
		p := newVolume(t, "mkdir d").do("mkfile good; mkfile bad")
		spoil(&p.log[1])
		if _, err := p.vice.Reintegrate(ctx, p.volume, p.batch()); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("a record with %s gives %v", name, err)
		}
		p.want(t, "d")
	}
}

func drawBatch(rt *rapid.T, p *partition) protocol.Batch {
	ids := append(slices.SortedFunc(maps.Keys(p.objects), tree.ID.Compare), p.mint.Next(), p.mint.Next())
	id, kind := rapid.SampledFrom(ids), rapid.SampledFrom([]tree.Kind{tree.File, tree.Dir, tree.Symlink})
	link := rapid.Custom(func(t *rapid.T) tree.Link {
		return tree.Link{Dir: id.Draw(t, "dir"), Name: rapid.SampledFrom([]string{"d", "e", "f", "g", "g-wal"}).Draw(t, "name")}
	})
	contents := rapid.SampledFrom([]content.Ref{{}, p.Lookup(p.link("d/f")).Content})
	batch := protocol.Batch{ID: p.mint.Next(), Node: "n"}
	for range 12 {
		r := tree.Record{
			ID: p.mint.Next(), Op: tree.Op(rapid.IntRange(1, 6).Draw(rt, "op")), Object: id.Draw(rt, "object"), Kind: kind.Draw(rt, "kind"),
			Attribute: tree.Mode, Last: rapid.Bool().Draw(rt, "last"), Content: contents.Draw(rt, "contents"), Seen: tree.Seen{Content: contents.Draw(rt, "seen")},
		}
		if r.Op == tree.OpRemove || r.Op == tree.OpRename {
			r.From = link.Draw(rt, "from")
		}
		if r.Op == tree.OpCreate || r.Op == tree.OpLink || r.Op == tree.OpRename {
			r.To = link.Draw(rt, "to")
		}
		if r.Op == tree.OpRename {
			r.Replaced = id.Draw(rt, "replaced")
		}
		if r.Validate() == nil {
			batch.Records = append(batch.Records, r)
		}
		if o := (tree.Object{ID: id.Draw(rt, "known"), Kind: kind.Draw(rt, "kind"), Links: []tree.Link{link.Draw(rt, "at")}}); o.Validate() == nil {
			batch.Context = append(batch.Context, o)
		}
	}
	db := protocol.Database{Name: link.Draw(rt, "database")}
	for i := range db.Files {
		db.Files[i] = protocol.DatabaseFile{Object: id.Draw(rt, "file"), Local: contents.Draw(rt, "local")}
	}
	batch.Databases = []protocol.Database{db}[:rapid.IntRange(0, 1).Draw(rt, "databases")]
	batch.Atomic = make([]protocol.AtomicSet, 2)
	for _, r := range batch.Records {
		if i := rapid.IntRange(-2, 1).Draw(rt, "set"); i >= 0 {
			batch.Atomic[i].Records = append(batch.Atomic[i].Records, r.ID)
		}
	}
	return batch
}

// Whatever a batch says, if it passes validation it leaves a tree that nodes can read.
func TestAnyValidBatchLeavesASoundTree(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		p := newVolume(rt, "mkdir d; mkdir d/e; mkfile d/f; store d/f a; mkfile g")
		batch := drawBatch(rt, p)
		if _, err := p.vice.Reintegrate(ctx, p.volume, batch); err != nil && !errors.Is(err, protocol.ErrInvalid) {
			rt.Fatal(err)
		}
		if err := p.checkTree(); err != nil {
			rt.Fatal(err)
		}
		for _, c := range must(p.vice.Conflicts(ctx, p.volume)) {
			if c.Kind == protocol.SetKept {
				_ = p.vice.Resolve(ctx, p.volume, protocol.Resolution{Conflict: c.ID, Choice: protocol.KeepLocal, Node: "n"}) // it may refuse
			}
		}
		if err := p.checkTree(); err != nil {
			rt.Fatal(err)
		}
	})
}
