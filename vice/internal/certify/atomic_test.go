package certify_test

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// doSets is do for a history that has its atomic sets in brackets.
func (p *partition) doSets(history string) *partition {
	inSet := false
	for text := range strings.SplitSeq(history, "; ") {
		if strings.HasPrefix(text, "[") {
			inSet, p.sets = true, append(p.sets, protocol.AtomicSet{})
		}
		if p.do(strings.Trim(text, "[]")); inSet {
			p.join(len(p.sets) - 1)
		}
		inSet = inSet && !strings.HasSuffix(text, "]")
	}
	return p
}

// join puts the last record in a set.
func (p *partition) join(set int) {
	p.sets[set].Records = append(p.sets[set].Records, p.log[len(p.log)-1].ID)
}

func TestAtomicSets(t *testing.T) {
	const before = "mkdir d; mkfile d/f; store d/f f0; mkfile d/g; store d/g g0; mkdir e"
	for name, h := range map[string]struct{ local, server, kept, keepLocal string }{
		"no conflict": {
			"[store d/f a; mkfile d/h; rmfile d/g]", "mkfile d/x", "d d/f=a d/h d/x e", "",
		},
		"twins are clean": {
			"[store d/f a; mkdir e/x; rmfile d/g]", "store d/f a; mkdir e/x; rmfile d/g", "d d/f=a e+ e/x", "",
		},
		"a name that is given up again is clean": {
			"[mkfile d/t; store d/t a; rename d/t d/h]", "mkfile d/t; store d/t b", "d d/f=f0 d/g=g0 d/h=a d/t=b e", "",
		},
		"one file conflicts": {
			"[store d/f a; mkfile d/h; store d/h b; rmfile d/g]", "store d/f x",
			"d d.conflict-n-1 d.conflict-n-1/f=a d.conflict-n-1/h=b d/f=x d/g=g0 e !SetKept", "d d/f=a d/h=b e !SetKept",
		},
		"changes in two directories": {
			"[store d/f a; rename d/g e/g]", "store d/f x; store d/g y",
			"changes.conflict-n-1(511,0)++ changes.conflict-n-1/d changes.conflict-n-1/d/f=a changes.conflict-n-1/e changes.conflict-n-1/e/g=g0 d d/f=x d/g=y e !SetKept",
			"d d/f=a e e/g=y !SetKept",
		},
		"only removals": {
			"[rmfile d/f; rmfile d/g]", "store d/g x", "d d.conflict-n-1 d/f=f0 d/g=x e !SetKept", "d e !SetKept",
		},
		"a save by renaming against another": {
			"[mkfile d/t; store d/t a; rename d/t d/f; store d/g b]", "mkfile d/u; store d/u x; rename d/u d/f",
			"d d.conflict-n-1 d.conflict-n-1/f=a d.conflict-n-1/g=b d/f=x d/g=g0 e !SetKept", "d d/f=a d/g=b e !SetKept",
		},
		"its directory has been removed": {
			"[store d/f a; mkfile d/h]", "rmfile d/f; rmfile d/g; rmfile d",
			"changes.conflict-n-1(511,0)+ changes.conflict-n-1/d changes.conflict-n-1/d/f=a changes.conflict-n-1/d/h e !SetKept", "d d/f=a d/h e !SetKept",
		},
		"directories trade names": {
			"[rename d t; rename e d; rename t e; store e/f a]", "store d/f x",
			"changes.conflict-n-1(511,0)++ changes.conflict-n-1/d changes.conflict-n-1/e changes.conflict-n-1/e/f=a changes.conflict-n-1/e/g=g0 d d/f=x d/g=g0 e !SetKept",
			"d e e/f=a e/g=g0 !SetKept",
		},
		"a removed directory has got an entry": {
			"[rmfile d/f; rmfile d/g; rmfile d]", "mkfile d/x; store d/x x",
			"changes.conflict-n-1(511,0) d d/f=f0 d/g=g0 d/x=x e !SetKept", "d d/x=x e !SetKept",
		},
		"the same, and its name is needed": {
			"[rmfile e; mkfile e]", "mkfile e/x",
			"changes.conflict-n-1(511,0) changes.conflict-n-1/e d d/f=f0 d/g=g0 e e/x !SetKept", "d d/f=f0 d/g=g0 e e.conflict-n-1 e.conflict-n-1/x !SetKept !NameTaken",
		},
		"records around it apply": {
			"mkfile e/a; [store d/f a; store d/g b]; mkfile e/b", "store d/f x",
			"d d.conflict-n-1 d.conflict-n-1/f=a d.conflict-n-1/g=b d/f=x d/g=g0 e e/a e/b !SetKept", "d d/f=a d/g=b e e/a e/b !SetKept",
		},
		"later records follow its objects": {
			"[store d/f a; store d/g b; mkdir d/n]; chmod d/g 6; mkfile d/n/x; mkfile d/t; store d/t c; rename d/t d/f", "store d/g x",
			"d d.conflict-n-1+ d.conflict-n-1/f=c d.conflict-n-1/g=b(6,0) d.conflict-n-1/n d.conflict-n-1/n/x d/f=f0 d/g=x e !SetKept",
			"d+ d/f=c d/g=b(6,0) d/n d/n/x e !SetKept",
		},
		"a second set builds on it": {
			"[store d/f a; mkdir d/n]; [mkfile d/n/x; store d/g b]; [mkfile e/free]", "store d/f x",
			"d d.conflict-n-1+ d.conflict-n-1/f=a d.conflict-n-1/n d.conflict-n-2+ d.conflict-n-2/g=b d.conflict-n-2/n d.conflict-n-2/n/x d/f=x d/g=g0 e e/free !SetKept !SetKept", "",
		},
		"it writes what an earlier record has had kept": {
			"mkfile d/h; [store d/h a; store d/g b]", "mkfile d/h; store d/h x",
			"d d.conflict-n-1 d.conflict-n-1/g=b d.conflict-n-1/h.conflict-n-1=a d/f=f0 d/g=g0 d/h.conflict-n-1 d/h=x e !SetKept !BothWrote", "",
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := newVolume(t, before)
			local := p.fork().doSets(h.local)
			p.do(h.server).send()
			local.send()
			if p.want(t, h.kept); h.keepLocal != "" {
				must(0, p.resolve("local"))
				p.want(t, h.keepLocal)
			}
		})
	}
}

func TestOnlyAMergeIsACleanResolution(t *testing.T) {
	const kept = "changes.conflict-n-1(511,0) changes.conflict-n-1/f=oa changes.conflict-n-1/g f=ob !SetKept"
	for resolver, want := range map[protocol.Resolver]string{protocol.Append: "f=ob\noa g", protocol.PreferServer: kept, protocol.PreferLocal: kept} {
		p := newVolumeWith(t, resolving(resolver), "mkfile f; store f o")
		local := p.fork().doSets("[store f oa; mkfile g]")
		p.do("store f ob").send()
		local.send()
		p.want(t, want)
	}
}

func TestLaterBatchFollowsAKeptSet(t *testing.T) {
	p := newVolume(t, "mkdir d; mkfile d/f; mkfile d/g")
	local := p.fork().doSets("[store d/f a; store d/g b; mkfile d/h]")
	p.do("store d/f x").send()
	redirects := local.reintegrate(local.batch()).Redirects
	local.log, local.sets = nil, nil
	local.do("store d/g c; chmod d/g 6; rmfile d/h")
	for i := range local.log {
		for _, redirect := range redirects {
			local.log[i] = local.log[i].Redirected(redirect.From, redirect.To)
		}
	}
	local.send()
	p.want(t, "d d.conflict-n-1 d.conflict-n-1/f=a d.conflict-n-1/g=c(6,0) d/f=x d/g !SetKept")
	must(0, p.resolve("local"))
	p.want(t, "d d/f=a d/g=c(6,0) !SetKept")
}

func TestKeptSetOpensNothing(t *testing.T) {
	p := newVolume(t, "mkdir t; chmod t 493; mkdir t/own; chmod t/own 448; chown t/own 5; mkdir t/all; chmod t/all 493; "+
		"mkfile t/own/f; chmod t/own/f 420; mkfile t/own/s; chmod t/own/s 420; chown t/own/s 5; mkfile t/all/g; chmod t/all/g 420")
	// 448 is 0700, 493 is 0755, 420 is 0644 and 384 is 0600.
	local := p.fork().doSets("[chmod t/own 493; store t/own/f a; rename t/own/s t/all/s; store t/all/g b]")
	p.do("chmod t/all/g 384; store t/all/g x").send()
	local.send()
	got := p.fork().paths()
	for name, want := range map[string]tree.Traits{
		"": {Mode: 0o755}, "own": {Mode: 0o700, UID: 5}, "own/f": {Mode: 0o644}, "all/s": {Mode: 0o600, UID: 5}, "all/g": {Mode: 0o600},
	} {
		if o := got[path.Join("t.conflict-n-1", name)]; o.Traits != want {
			t.Errorf("the kept %q has %+v, want %+v", name, o.Traits, want)
		}
	}
	must(0, p.resolve("local"))
	if got = p.fork().paths(); got["t/own"].Mode != 0o755 || got["t/all/s"].Mode != 0o644 || got["t/all/g"].Mode != 0o600 {
		t.Errorf("in place the modes are %o, %o and %o", got["t/own"].Mode, got["t/all/s"].Mode, got["t/all/g"].Mode)
	}
}

func TestKeptSetHasItsDatabaseWhole(t *testing.T) {
	p := newVolume(t, "mkdir d; mkfile d/db; store d/db main; mkfile d/db-wal; store d/db-wal w; mkfile d/f")
	local, db := p.fork().doSets("[store d/db-wal mine; store d/f a]"), protocol.Database{Name: p.link("d/db")}
	for i, name := range protocol.DatabaseNames(db.Name) {
		file := &db.Files[i]
		file.Object, file.Local, file.Seen.Content = local.Lookup(name).ID, local.Lookup(name).Content, p.Lookup(name).Content
	}
	p.do("store d/db theirs; mkfile d/db-journal; store d/db-journal j").send()
	batch := local.batch()
	batch.Databases = []protocol.Database{db}
	local.reintegrate(batch)
	must(0, p.resolve("local"))
	p.want(t, "d d/db-wal=mine d/db=main d/f=a !SetKept")
}

func TestKeptSetCountsTowardsTheCapacity(t *testing.T) {
	p := newVolume(t, "mkdir d; mkfile d/big; store d/big 12345; mkfile f; store f 1")
	p.limit(7)
	large, small := p.fork().doSets("[store f ab; rmfile d/big]"), p.fork().doSets("[store f a; rename d e]")
	p.do("store f x").send()
	batch := large.batch()
	if got := culprits(t, batch, large.reintegrate(batch)); !slices.Equal(got, []int{0}) {
		t.Errorf("the records %v have a reason", got)
	}
	// What a set has only moved with its directory is still in the original.
	small.send()
	p.want(t, "changes.conflict-n-1(511,0)+ changes.conflict-n-1/e changes.conflict-n-1/f=a d d/big=12345 f=x !SetKept")
	must(0, p.resolve("local"))
	p.want(t, "e e/big=12345 f=a !SetKept")
}

func TestResolvedSetKeepsBothSides(t *testing.T) {
	for _, answer := range []string{"local", "server"} {
		p := newVolume(t, "mkdir d; mkfile d/f; mkfile d/g; store d/g old")
		local := p.fork().doSets("[store d/f a; rmfile d/g; mkfile d/h; store d/h new]")
		p.do("store d/f x").send()
		local.send()
		conflict := must(p.vice.Conflicts(ctx, p.volume))[0]
		if conflict.Path != "d" || conflict.Cause != "d/f" || conflict.KeptPath != "d.conflict-n-1" {
			t.Errorf("the conflict is %+v", conflict)
		}
		if err := p.resolve("contents"); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("giving contents for a set gives %v", err)
		}
		for _, when := range []string{"before", "after"} {
			var got []string
			for _, file := range must(p.vice.KeptFiles(ctx, p.volume, conflict.ID)) {
				got = append(got, fmt.Sprintf("%s:%s:%s", file.Path, p.text(file.Local.Content), p.text(file.Server.Content)))
			}
			if want := []string{"d/f:a:x", "d/g::old", "d/h:new:"}; !slices.Equal(got, want) {
				t.Errorf("%s keeping %s the files are %q", when, answer, got)
			}
			if when == "before" {
				must(0, p.resolve(answer))
			}
		}
		if err := p.resolve(answer); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("resolving it again gives %v", err)
		}
	}
}

func (p *partition) text(ref content.Ref) string {
	return string(must(content.ReadAll(ctx, p.vice.Chunks(p.volume), ref)))
}

func (p *partition) paths() map[string]tree.Object {
	paths := map[string]tree.Object{}
	for _, o := range p.objects {
		for _, link := range o.Links {
			paths[tree.Path(p, link)] = o
		}
	}
	return paths
}

// view is what a program sees of the tree.
func (p *partition) view() map[string]string {
	view := map[string]string{}
	for at, o := range p.paths() {
		view[at] = fmt.Sprintf("%s %q %o %d", o.Kind, p.text(o.Content), o.Mode, len(o.Links))
	}
	return view
}

// drawStep does one random thing that POSIX allows, to anything but the file "z".
func (p *partition) drawStep(rt *rapid.T) {
	for {
		paths := p.paths()
		delete(paths, "z")
		dirs := []string{"."}
		for _, at := range slices.Sorted(maps.Keys(paths)) {
			if paths[at].Kind == tree.Dir {
				dirs = append(dirs, at)
			}
		}
		to := path.Join(rapid.SampledFrom(dirs).Draw(rt, "dir"), rapid.SampledFrom([]string{"a", "b", "c", "d"}).Draw(rt, "name"))
		from := rapid.SampledFrom(append(slices.Sorted(maps.Keys(paths)), to)).Draw(rt, "path")
		o, other := paths[from], paths[to]
		isEmpty := func(dir string) bool {
			return !slices.ContainsFunc(slices.Collect(maps.Keys(paths)), func(at string) bool { return path.Dir(at) == dir })
		}
		mayReplace := !other.Exists() || other.Kind == o.Kind && other.ID != o.ID && isEmpty(to)
		var allowed []string
		for text, ok := range map[string]bool{
			"mkfile " + to: !other.Exists(), "mkdir " + to: !other.Exists(),
			fmt.Sprintf("store %s v%s", from, p.mint.Next()): o.Kind == tree.File,
			fmt.Sprintf("chmod %s %d", from, len(p.log)):     o.Exists(),
			"rmfile " + from:            o.Exists() && isEmpty(from),
			"link " + from + " " + to:   o.Kind == tree.File && !other.Exists(),
			"rename " + from + " " + to: o.Exists() && mayReplace && !strings.HasPrefix(to, from+"/"),
		} {
			if ok {
				allowed = append(allowed, text)
			}
		}
		if len(allowed) > 0 {
			slices.Sort(allowed)
			p.do(rapid.SampledFrom(allowed).Draw(rt, "step"))
			return
		}
	}
}

const someTree = "mkfile z; mkdir a; mkdir a/b; mkfile a/b/c; store a/b/c 1; mkfile a/d; store a/d 2; mkdir b; mkfile c; store c 3; link c b/c"

// Whatever a set does, it first changes nothing. Then either side can be had exactly.
func TestKeptSetIsAllOrNothing(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		p := newVolume(rt, someTree)
		local := p.fork().doSets("[store z local]")
		for range rapid.IntRange(1, 12).Draw(rt, "steps") {
			local.drawStep(rt)
			local.join(0)
		}
		p.do("store z server").send()
		local.send()
		outside := p.fork().view()
		maps.DeleteFunc(outside, func(at, _ string) bool { return strings.HasPrefix(at, "changes.conflict-n-1") })
		if diff := cmp.Diff(p.view(), outside); diff != "" {
			rt.Fatalf("the kept set has changed the volume:\n%s", diff)
		}
		answer := rapid.SampledFrom([]string{"local", "local", "local", "server"}).Draw(rt, "answer")
		if err := errors.Join(p.checkTree(), p.resolve(answer), p.checkTree()); err != nil {
			rt.Fatal(err)
		}
		if diff := cmp.Diff(map[string]*partition{"local": local, "server": p}[answer].view(), p.fork().view()); diff != "" {
			rt.Fatalf("after keeping %s:\n%s", answer, diff)
		}
	})
}

// Sets and other records are mixed at random, against random work of another node.
func TestKeptSetsLoseNothing(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		p := newVolume(rt, someTree)
		old, local := p.fork(), p.fork()
		local.sets = make([]protocol.AtomicSet, 2)
		for range rapid.IntRange(1, 14).Draw(rt, "local steps") {
			if local.drawStep(rt); rapid.IntRange(0, 3).Draw(rt, "inside") > 0 {
				local.join(rapid.IntRange(0, 1).Draw(rt, "set"))
			}
		}
		for range rapid.IntRange(1, 6).Draw(rt, "server steps") {
			p.drawStep(rt)
		}
		p.send()
		local.send()
		has := old.versions()
		check := func(when string) {
			if err := errors.Join(p.checkTree(), p.checkHas(p, has), p.checkHas(local, has)); err != nil {
				rt.Fatalf("%s: %v", when, err)
			}
		}
		check("after the batch")
		for _, c := range must(p.vice.Conflicts(ctx, p.volume)) {
			if c.Kind != protocol.SetKept {
				continue
			}
			choice := rapid.SampledFrom([]protocol.Choice{protocol.KeepLocal, protocol.KeepServer}).Draw(rt, "choice")
			if err := p.vice.Resolve(ctx, p.volume, protocol.Resolution{Conflict: c.ID, Choice: choice, Node: "n"}); err != nil && !errors.Is(err, protocol.ErrInvalid) {
				rt.Fatal(err)
			}
			for _, file := range must(p.vice.KeptFiles(ctx, p.volume, c.ID)) {
				has[file.Local.Content], has[file.Server.Content] = true, true
			}
			check("after keeping " + string(choice))
		}
	})
}

// checkHas checks that the contents of each of a node's files are in the volume, or elsewhere.
func (p *partition) checkHas(node *partition, elsewhere map[content.Ref]bool) error {
	now := p.fork()
	versions := now.versions()
	for at, o := range node.paths() {
		if !versions[o.Content] && !elsewhere[o.Content] {
			return fmt.Errorf("the contents of %s are not in %v", at, now.view())
		}
	}
	return nil
}

func (p *partition) versions() map[content.Ref]bool {
	versions := map[content.Ref]bool{}
	for _, o := range p.paths() {
		versions[o.Content] = true
	}
	return versions
}
