package chunkstore

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is one pool of a store that can be opened again.
type fixture struct {
	*Pool
	t   testing.TB
	dir string
	// reserve is the most that compaction or repair may take. Below plenty, nothing else gets room.
	reserve int64
}

const plenty = math.MaxInt64

func newFixture(t testing.TB) *fixture {
	t.Helper()
	f := &fixture{t: t, dir: t.TempDir(), reserve: plenty}
	f.open()
	t.Cleanup(func() { check(t, f.store.Close()) })
	return f
}

func (f *fixture) open() {
	store, err := Open(Config{Dir: f.dir, Logger: slog.New(slog.DiscardHandler), Room: func(int64) error { return f.room(plenty) }, Reserve: f.room})
	check(f.t, err)
	f.Pool, err = store.Pool(tree.ID{1})
	check(f.t, err)
}

func (f *fixture) room(bytes int64) error {
	if bytes > f.reserve {
		return protocol.ErrNoSpace
	}
	return nil
}

func (f *fixture) reopen(meanwhile func()) {
	check(f.t, f.store.Close())
	meanwhile()
	f.open()
}

func (f *fixture) loseIndex() { check(f.t, os.RemoveAll(filepath.Join(f.dir, "index"))) }

// version returns a file that shares most of its chunks with others of its family.
func version(family, edit int) []byte {
	data := make([]byte, 300<<10)
	_, _ = rand.NewChaCha8([32]byte{byte(family)}).Read(data)
	data[edit*9973%len(data)]++
	return data
}

func (f *fixture) save(data []byte) content.Ref {
	f.t.Helper()
	ref, err := content.Save(f.t.Context(), f, bytes.NewReader(data), int64(len(data)))
	check(f.t, err)
	return ref
}

// holds also checks that a file which is said to be here can be read.
func (f *fixture) holds(ref content.Ref) bool {
	f.t.Helper()
	has, err := f.Holds(f.t.Context(), []content.Ref{ref})
	if check(f.t, err); has[0] {
		_, err = content.ReadAll(f.t.Context(), f, ref)
		check(f.t, err)
	}
	return has[0]
}

// collect keeps needed, and calls during after they have been marked.
func (f *fixture) collect(grace time.Duration, needed []content.Ref, during func()) {
	f.t.Helper()
	collection := f.Collect()
	defer f.EndCollection()
	for _, ref := range needed {
		check(f.t, collection.Mark(ref))
	}
	during()
	f.sweep(collection, Limits{Pending: plenty, Grace: grace})
}

func (f *fixture) sweep(collection *Collection, limits Limits) Census {
	f.t.Helper()
	_, err := collection.Survey(f.t.Context())
	check(f.t, err)
	left, err := collection.Sweep(f.t.Context(), limits)
	check(f.t, err)
	_, err = f.Compact(f.t.Context(), 0.01)
	check(f.t, err)
	return left
}

func (f *fixture) size() (total int64) {
	packs, err := f.packs()
	check(f.t, err)
	for _, pack := range packs {
		total += pack.size
	}
	return total
}

func (f *fixture) lastPack() *os.File {
	packs, err := f.packs()
	check(f.t, err)
	file, err := os.OpenFile(f.packPath(packs[len(packs)-1].number), os.O_RDWR, 0)
	check(f.t, err)
	f.t.Cleanup(func() { check(f.t, file.Close()) })
	return file
}

func TestPutRefusesWhatIsWrongOrOrphaned(t *testing.T) {
	f, other := newFixture(t), newFixture(t)
	root := other.save(version(1, 0))
	index, err := other.Get(t.Context(), []content.Ref{root})
	check(t, err)
	if err := f.Put(t.Context(), index); !errors.Is(err, content.ErrMissing) {
		t.Errorf("an index without its children gave %v", err)
	}
	small := other.save([]byte("right"))
	if err := f.Put(t.Context(), []content.Chunk{content.Pack(small, []byte("wrong"))}); !errors.Is(err, content.ErrCorrupt) {
		t.Errorf("a chunk with a false hash gave %v", err)
	}
	if small.Size++; f.size() > 0 || other.holds(small) {
		t.Error("a refused chunk was stored, or a false size believed")
	}
}

func TestCollectionSparesWhatIsAskedAboutMeanwhile(t *testing.T) {
	f := newFixture(t)
	asked, garbage := f.save(version(1, 0)), f.save(version(2, 0))
	f.collect(time.Hour, nil, func() {})
	if !f.holds(garbage) {
		t.Fatal("an upload was collected within its grace")
	}
	var put content.Ref
	f.collect(0, nil, func() {
		_, err := f.Has(t.Context(), []content.Ref{asked})
		check(t, err)
		put = f.save(version(3, 0))
	})
	if !f.holds(asked) || !f.holds(put) || f.holds(garbage) || f.size() > 610<<10 {
		t.Errorf("asked about: %t, put: %t, garbage: %t, in %d bytes", f.holds(asked), f.holds(put), f.holds(garbage), f.size())
	}
}

func TestDeadAndPendingChunksGiveWayOldestFirst(t *testing.T) {
	const size = 300 << 10
	f := newFixture(t)
	var refs []content.Ref
	for family := range 6 {
		refs = append(refs, f.save(version(family, 0)))
	}
	// The second of the dead versions is never retired, as after a snapshot has been deleted.
	f.collect(time.Hour, refs[1:2], func() {})
	dead, pending := refs[:3], refs[3:]
	sweep := func(limits Limits) Census {
		collection := f.Collect()
		defer f.EndCollection()
		check(t, errors.Join(collection.Retire(dead[0]), collection.Retire(dead[2])))
		return f.sweep(collection, limits)
	}
	wantHeld := func(want ...content.Ref) {
		t.Helper()
		for i, ref := range refs {
			if f.holds(ref) != slices.Contains(want, ref) {
				t.Errorf("version %d is held: %t", i, f.holds(ref))
			}
		}
	}
	sweep(Limits{Dead: size * 3 / 2, Linger: time.Hour, Pending: plenty, Grace: time.Hour})
	wantHeld(refs[1:]...)
	sweep(Limits{Dead: plenty, Pending: plenty, Grace: time.Hour})
	wantHeld(pending...)

	left := sweep(Limits{Pending: size * 3 / 2, Grace: time.Hour})
	if left.Pending < size || left.Pending > size*3/2 || left.Dead != 0 {
		t.Errorf("the sweep has left %+v", left)
	}
	before := f.added.Load()
	if f.save(version(5, 0)); f.added.Load()-before > 1<<10 {
		t.Errorf("the newest upload had to send %d bytes again", f.added.Load()-before)
	}
}

func TestLostIndexStopsCollection(t *testing.T) {
	f := newFixture(t)
	root := f.save(version(1, 0))
	check(t, f.lastPack().Truncate(f.size()-1))
	collection := f.Collect()
	if err := collection.Mark(root); err == nil {
		t.Error("the chunks of a file whose index is damaged would be swept")
	}
}

func TestChunkThatWasUnreadableForAWhileComesBack(t *testing.T) {
	f := newFixture(t)
	only := f.save([]byte("the only copy"))
	f.save(version(1, 0))
	pack := f.lastPack().Name()
	check(t, os.Rename(pack, pack+".away"))
	if _, err := f.Get(t.Context(), []content.Ref{only}); !errors.Is(err, content.ErrMissing) || f.holds(only) {
		t.Fatalf("without its pack the chunk gave %v", err)
	}
	check(t, os.Rename(pack+".away", pack))
	f.collect(0, []content.Ref{only}, func() {})
	if check(t, f.Review()); !f.holds(only) {
		t.Error("the chunk is lost for good")
	}
}

func TestPacksThatWentWhileClosedAreNotVouchedFor(t *testing.T) {
	for name, harm := range map[string]func(pack string) error{
		"removed":       os.Remove,
		"cut short":     func(pack string) error { return os.Truncate(pack, 1000) },
		"with its pool": func(pack string) error { return os.RemoveAll(filepath.Dir(pack)) },
	} {
		f := newFixture(t)
		first, second := f.save([]byte("first")), f.save(version(1, 0))
		pack := f.lastPack().Name()
		f.reopen(func() { check(t, harm(pack)) })
		if f.holds(second) || f.holds(first) != (name == "cut short") {
			t.Errorf("%s: the pool holds the first file: %t, and the second: %t", name, f.holds(first), f.holds(second))
		}
		if f.save(version(1, 0)); !f.holds(second) {
			t.Errorf("%s: the file cannot be put back", name)
		}
	}
}

func TestCollectionStopsIfWhatWasAskedAboutCannotBeRead(t *testing.T) {
	f := newFixture(t)
	root, pack := f.save(version(1, 0)), f.lastPack().Name()
	collection := f.Collect()
	_, err := f.Has(t.Context(), []content.Ref{root})
	check(t, errors.Join(err, os.Rename(pack, pack+".away")))
	if _, err := collection.Sweep(t.Context(), Limits{}); err == nil {
		t.Error("the sweep went on")
	}
	f.EndCollection()
	if check(t, errors.Join(os.Rename(pack+".away", pack), f.Review())); !f.holds(root) {
		t.Error("the file is lost for good")
	}
}

func TestCompactionTakesOnlyTheRoomThatThereIs(t *testing.T) {
	f := newFixture(t)
	needed := []content.Ref{f.save(version(1, 0))}
	f.save(version(2, 0))
	f.seal()
	f.save(version(3, 0))
	for _, step := range []struct{ reserve, files int64 }{{0, 2}, {200 << 10, 2}, {400 << 10, 1}} {
		f.reserve = step.reserve
		if f.collect(0, needed, func() {}); f.size()/(300<<10) != step.files || !f.holds(needed[0]) {
			t.Errorf("with %d bytes of room the packs hold %d, want %d files", step.reserve, f.size(), step.files)
		}
	}
}

// Whatever happens, a file that was saved and is needed stays readable, unless
// it was damaged; and then the pool does not claim to have it.
func TestRandomWorkWithCrashesAndDamage(t *testing.T) {
	for seed := range uint64(4) {
		f, random := newFixture(t), rand.New(rand.NewPCG(seed, 0))
		all := map[content.Ref][]byte{}
		var needed []content.Ref
		add := func() {
			data := version(random.IntN(3), random.IntN(30))
			ref := f.save(data)
			all[ref], needed = data, append(needed, ref)
		}
		add()
		for range 30 {
			switch random.IntN(7) {
			case 0, 1:
				add()
			case 2:
				needed = slices.DeleteFunc(needed, func(content.Ref) bool { return random.IntN(2) == 0 })
				f.collect(0, needed, add)
			case 3:
				f.reopen(f.loseIndex)
			case 4: // a write was torn
				file := f.lastPack()
				end, err := file.Seek(0, 2)
				check(t, err)
				torn := make([]byte, 100)
				_, _ = file.ReadAt(torn, 0) // as much as there is
				_, err = file.WriteAt(torn[:random.IntN(100)], end)
				f.reopen(func() { check(t, err) })
			default:
				f.damageAndResend(random, all, needed)
			}
			for ref := range all {
				if !f.holds(ref) && slices.Contains(needed, ref) {
					t.Fatalf("seed %d: a needed file is gone", seed)
				}
			}
		}
	}
}

func (f *fixture) damageAndResend(random *rand.Rand, all map[content.Ref][]byte, needed []content.Ref) {
	file := f.lastPack()
	end, err := file.Seek(0, 2)
	check(f.t, err)
	_, err = file.WriteAt([]byte("damage"), random.Int64N(max(1, end-6)))
	check(f.t, err)
	if random.IntN(2) == 0 {
		f.reopen(f.loseIndex)
	} else {
		_, _, err = f.Verify(f.t.Context(), func(int64) error { return nil })
		check(f.t, err)
	}
	for ref, data := range all {
		if !f.holds(ref) && slices.Contains(needed, ref) {
			f.save(data)
		}
	}
}

func BenchmarkPut(b *testing.B) {
	f, data, random := newFixture(b), make([]byte, 16<<20), rand.NewChaCha8([32]byte{})
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		_, _ = random.Read(data)
		_, err := content.Save(context.Background(), f, bytes.NewReader(data), int64(len(data)))
		check(b, err)
	}
}
