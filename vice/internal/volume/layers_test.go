package volume

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

type fataler interface{ Fatal(...any) }

// shelf is a store of volumes that hold files in their roots.
type shelf struct {
	t    fataler
	db   *kv.DB
	mint *tree.Mint
}

func newShelf(t fataler, settings protocol.Settings) (s *shelf, first tree.ID) {
	db, err := kv.OpenMemory()
	s = &shelf{t: t, db: db, mint: tree.MintOf(tree.Session{1})}
	s.check(err)
	first = s.mint.Next()
	s.update(func(tx *kv.Tx) error {
		_, err := Create(tx, protocol.Volume{ID: first, Name: "first", Settings: settings}, 0)
		return err
	})
	return s, first
}

func (s *shelf) check(err error) {
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *shelf) update(change func(*kv.Tx) error) { s.check(s.db.Update(nil, change)) }

func (s *shelf) with(id tree.ID, use func(*Volume)) {
	s.update(func(tx *kv.Tx) error {
		return With(tx, id, func(v *Volume) error {
			use(v)
			return nil
		})
	})
}

// put gives a file a size, which stands for its contents. The size 0 removes it.
func (s *shelf) put(v *Volume, name string, size int64) {
	at := tree.Link{Dir: tree.Root, Name: name}
	r := tree.Record{Op: tree.OpCreate, Object: v.Lookup(at).ID, Kind: tree.File, To: at, From: at}
	if r.Object.IsZero() {
		r.Object = s.mint.Next()
		s.check(tree.Apply(v, r))
	}
	if r.Op, r.Content = tree.OpStore, (content.Ref{Size: size, Hash: content.Hash{byte(size)}}); size == 0 {
		r.Op = tree.OpRemove
	}
	s.check(tree.Apply(v, r))
}

func (s *shelf) clone(v *Volume) tree.ID {
	id := s.mint.Next()
	_, err := v.Clone(id, id.String(), false)
	s.check(err)
	return id
}

func (s *shelf) fold(limit int) (more bool) {
	s.update(func(tx *kv.Tx) error {
		more = Fold(tx, limit)
		return nil
	})
	return more
}

func (s *shelf) wantFiles(v *Volume, want map[string]int64) {
	got := map[string]int64{}
	for _, o := range v.Survey([]tree.ID{tree.Root}, 0).All()[1:] {
		got[o.Links[0].Name] += o.Content.Size
	}
	var sizes []int64
	for ref := range v.Contents(0) {
		sizes = append(sizes, ref.Size)
	}
	slices.Sort(sizes)
	if !maps.Equal(got, want) || v.IsEmpty(tree.Root) != (len(want) == 0) || !slices.Equal(sizes, slices.Sorted(maps.Values(want))) {
		s.t.Fatal("the volume has", got, "and needs", sizes, "; want", want)
	}
	v.Check(func(problem string) { s.t.Fatal(problem) })
}

func TestClonesAreIndependentWhileLayersFold(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, first := newShelf(t, protocol.Settings{})
		defer s.db.Close()
		model := map[tree.ID]map[string]int64{first: {}}
		pick := func(t *rapid.T) tree.ID {
			return rapid.SampledFrom(slices.SortedFunc(maps.Keys(model), tree.ID.Compare)).Draw(t, "volume")
		}
		write := func(t *rapid.T) {
			id, name, size := pick(t), rapid.StringMatching(`[abc]`).Draw(t, "name"), rapid.Int64Range(0, 2).Draw(t, "size")
			s.with(id, func(v *Volume) { s.put(v, name, size) })
			if model[id][name] = size; size == 0 {
				delete(model[id], name)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": write, "write more": write,
			"clone": func(t *rapid.T) {
				id := pick(t)
				s.with(id, func(v *Volume) { model[s.clone(v)] = maps.Clone(model[id]) })
			},
			"delete": func(t *rapid.T) {
				if id := pick(t); len(model) > 1 {
					s.with(id, (*Volume).Delete)
					delete(model, id)
				}
			},
			"fold": func(t *rapid.T) { s.fold(rapid.IntRange(1, 5).Draw(t, "rows")) },
			"": func(*rapid.T) {
				for id, want := range model {
					s.with(id, func(v *Volume) { s.wantFiles(v, want) })
				}
			},
		})

		last := pick(t)
		for id := range model {
			if id != last {
				s.with(id, (*Volume).Delete)
			}
		}
		for more := true; more; {
			more = s.fold(3)
		}
		s.with(last, func(v *Volume) {
			if s.wantFiles(v, model[last]); len(v.lineage.Layers) > 2 {
				t.Fatalf("a volume that is alone keeps %d layers", len(v.lineage.Layers))
			}
			v.Delete()
		})
		s.update(func(tx *kv.Tx) error {
			for key := range kv.Table[any]('t').Scan(tx, nil, nil) {
				return fmt.Errorf("row %x outlives all volumes", key)
			}
			return nil
		})
	})
}

func TestCloneWritesAFewRows(t *testing.T) {
	s, id := newShelf(t, protocol.Settings{})
	defer s.db.Close()
	s.with(id, func(v *Volume) {
		for i := range 2000 {
			s.put(v, fmt.Sprint(i), 1)
		}
	})
	changes, err := s.db.Prepare(nil, func(tx *kv.Tx) error {
		return With(tx, id, func(v *Volume) error {
			s.clone(v)
			return nil
		})
	})
	if s.check(err); len(changes) > 1000 {
		t.Errorf("a clone of 2,000 files writes %d bytes", len(changes))
	}
}

func TestBasesOfTextMergesAreKeptForATime(t *testing.T) {
	s, id := newShelf(t, protocol.Settings{Resolvers: []protocol.ResolverRule{{Glob: "*.md", Resolver: protocol.MergeText}}})
	defer s.db.Close()
	s.with(id, func(v *Volume) { s.put(v, "written.md", 1); s.put(v, "removed.md", 2); s.put(v, "plain", 3) })
	s.with(id, func(v *Volume) { s.put(v, "written.md", 4); s.put(v, "removed.md", 0); s.put(v, "plain", 0) })
	for _, step := range []struct {
		now  time.Duration
		want int64 // the sum of the sizes needed
	}{{1, 7}, {protocol.ConflictRetention, 7}, {protocol.ConflictRetention + 2, 4}} {
		s.with(id, func(v *Volume) {
			v.ExpireBases(int64(step.now))
			var got int64
			for ref := range v.Contents(0) {
				got += ref.Size
			}
			if got != step.want {
				t.Errorf("at %v the volume needs %d bytes, want %d", step.now, got, step.want)
			}
		})
	}
}

func TestCheckFindsContradictions(t *testing.T) {
	at := tree.Link{Dir: tree.Root, Name: "f"}
	for name, spoil := range map[string]func(*Volume){
		"a lost entry":  func(v *Volume) { v.putEntry(at, tree.ID{}) },
		"a stray entry": func(v *Volume) { v.putEntry(tree.Link{Dir: tree.Root, Name: "g"}, tree.ID{9}) },
		"a wrong total": func(v *Volume) { v.state.Bytes++ },
		"lost history":  func(v *Volume) { id := v.Lookup(at).ID; changes.Delete(v.tx, kv.Key(kv.Number(v.state.Stamp), id[:])) },
	} {
		s, id := newShelf(t, protocol.Settings{})
		s.with(id, func(v *Volume) { s.put(v, "f", 1) })
		found := false
		s.with(id, func(v *Volume) {
			spoil(v)
			v.Check(func(string) { found = true })
		})
		if s.check(s.db.Close()); !found {
			t.Errorf("the check misses %s", name)
		}
	}
}
