package content

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
)

// countingReader counts the bytes that are read. It cannot tell where holes are.
type countingReader struct {
	data []byte
	read int64
}

func (c *countingReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := bytes.NewReader(c.data).ReadAt(p, offset)
	c.read += int64(n)
	return n, err
}

// filling returns noise, zeros, or bytes that repeat with a short or a long period.
func filling(random *rand.Rand, size int) []byte {
	period := []int{size, size, 0, 0, 1, 512, 1000, 70_000, 3 << 20}[random.IntN(9)]
	if period == 0 {
		return make([]byte, size)
	}
	return bytes.Repeat(noise(byte(random.Uint32()), min(period, size+1)), size/period+1)[:size]
}

// nearACut returns an offset up to size. Half are within a byte of where one of leaves ends.
func nearACut(random *rand.Rand, leaves []Leaf, size int64) int64 {
	if len(leaves) == 0 || random.IntN(2) == 0 {
		return random.Int64N(size + 1)
	}
	return min(leaves[random.IntN(len(leaves))].end()-1+random.Int64N(3), size)
}

// edit changes some ranges of data, and may shorten or lengthen it.
func edit(random *rand.Rand, data []byte, leaves []Leaf) (_ []byte, changed []Range) {
	starts := make([]int64, random.IntN(4))
	for i := range starts {
		starts[i] = nearACut(random, leaves, int64(len(data)))
	}
	slices.Sort(starts)
	bounds := slices.Concat(starts, []int64{int64(len(data))})
	for i, from := range starts {
		to := min(from+random.Int64N(1<<random.IntN(22)+1), bounds[i+1])
		copy(data[from:to], filling(random, int(to-from)))
		changed = append(changed, Range{from, to})
	}
	switch random.IntN(6) {
	case 0:
		data = data[:nearACut(random, leaves, int64(len(data)))]
	case 1, 2:
		data = append(data, filling(random, random.IntN(1<<random.IntN(24)))...)
	}
	return data, changed
}

func TestRescanGivesTheRootOfAScan(t *testing.T) {
	for seed := range uint64(24) {
		random := rand.New(rand.NewPCG(seed, 1))
		var (
			data  []byte
			store Memory
		)
		for range random.IntN(5) {
			data = append(data, filling(random, random.IntN(6<<20))...)
		}
		whole := fileOf(data)
		base := must(whole.Save(ctx, &store))
		for round := range 8 {
			var changed []Range
			data, changed = edit(random, data, slices.Collect(whole.Manifest.Leaves()))
			whole = fileOf(data)
			longer := bytes.NewReader(append(data, 1, 2, 3)) // what lies beyond the size must not count
			got := must(Rescan(ctx, longer, int64(len(data)), base, changed, &store))
			if got.Root != whole.Manifest.Root {
				t.Fatalf("seed %d, round %d: from %v with %v the root is %v, want %v", seed, round, base, changed, got.Root, whole.Manifest.Root)
			}
			for leaf := range got.Leaves() {
				must(leaf.Read(longer))
			}
			base = must(File{Manifest: got, Data: longer}.Save(ctx, &store))
		}
		if !bytes.Equal(must(ReadAll(ctx, &store, base)), data) {
			t.Errorf("seed %d: the uploads do not add up to the file", seed)
		}
	}
}

func TestRescanCostsWhatHasChanged(t *testing.T) {
	const size = 64 << 20
	for name, data := range map[string][]byte{"noise": noise(1, size), "zeros": make([]byte, size), "filling": bytes.Repeat([]byte{0xff}, size)} {
		store, file := new(metered), &countingReader{data: data}
		base := must(fileOf(data).Save(ctx, store))
		for i := range int64(12) {
			written := Range{i * 50_000, (i + 1) * 50_000} // as in a preallocated log
			if i%4 == 3 {
				written = Range{i * 5 << 20, i*5<<20 + 4096}
			}
			copy(data[written.From:written.To], noise(byte(2+i), 50_000))
			file.read = 0
			store.bytes.Store(0)
			got := must(Rescan(ctx, file, size, base, []Range{written}, store))
			base = must(File{Manifest: got, Data: file}.Save(ctx, store))
			if leaves := len(slices.Collect(got.Leaves())); file.read > 4<<20 || store.bytes.Load() > 512<<10 || leaves > 12 || len(got.indexes) > 8 {
				t.Errorf("in %s, %v took %d bytes read, %d moved, %d leaves and %d indexes", name, written, file.read, store.bytes.Load(), leaves, len(got.indexes))
			}
		}
		if want := fileOf(data).Manifest.Root; base != want {
			t.Errorf("in %s the root is %v, want %v", name, base, want)
		}
		file.read = 0
		if got := must(Rescan(ctx, file, size, base, nil, nil)); got.Root != base || file.read > 0 {
			t.Errorf("in %s, no change took %d bytes read and gave %v", name, file.read, got.Root)
		}
	}
}

func TestRescanAcrossVastHoles(t *testing.T) {
	const size = 200 << 30
	file, store := newFile(t, size, map[int64][]byte{100 << 30: noise(1, 1<<20)}), new(Memory)
	base := must(File{Manifest: must(ScanFile(ctx, file, MaxSize, Ref{}, nil)), Data: file}.Save(ctx, store))
	for _, offset := range []int64{0, 50 << 30, size - 300_000} {
		must(file.WriteAt(noise(2, 300_000), offset))
		file.read.Store(0)
		// The holes are known from the base alone.
		got := must(Rescan(ctx, struct{ io.ReaderAt }{file}, size, base, []Range{{offset, offset + 300_000}}, store))
		if read, want := file.read.Load(), must(ScanFile(ctx, file, MaxSize, Ref{}, nil)).Root; got.Root != want || read > 4<<20 {
			t.Errorf("a write at %d took %d bytes read and gave %v, want %v", offset, read, got.Root, want)
		}
		base = must(File{Manifest: got, Data: file}.Save(ctx, store))
	}
}

func TestCopiesMakeTheTreeOfSingleLeaves(t *testing.T) {
	for seed := range byte(200) { // a few of these leaves end indexes early
		leaf, n := LeafOf(noise(seed, 100)), int64(seed)*37
		single, copied := newBuilder(), newBuilder()
		for i := range seed % 40 {
			single.add(LeafOf([]byte{i}))
			copied.add(LeafOf([]byte{i}))
		}
		for range n {
			single.add(leaf)
		}
		copied.addCopies(leaf, n)
		if single.finish().Root != copied.finish().Root || len(single.indexes) != len(copied.indexes) {
			t.Errorf("%d copies give %v, want %v", n, copied.Root, single.Root)
		}
	}
}

func TestRescanFailsWithoutWhatItNeeds(t *testing.T) {
	data := noise(1, 1<<20)
	base, file := fileOf(data).Manifest.Root, bytes.NewReader(data)
	if _, err := Rescan(ctx, file, base.Size, base, []Range{{500_000, 500_001}}, new(Memory)); !errors.Is(err, ErrMissing) {
		t.Errorf("a missing index gives %v", err)
	}
	if _, err := Rescan(ctx, file, base.Size, Ref{}, []Range{{5, 9}, {1, 2}}, nil); err == nil {
		t.Error("ranges that are out of order were taken")
	}
}

func TestInterruptedRescanGivesAPrefix(t *testing.T) {
	data, store := noise(1, 8<<20), new(Memory)
	base := must(fileOf(data).Save(ctx, store))
	copy(data[4<<20:], noise(2, 3<<20))
	file := newFile(t, base.Size, map[int64][]byte{0: data})
	interrupted, cancel := context.WithCancel(ctx)
	defer cancel()
	file.then = func() {
		if file.read.Load() > 1<<20 {
			cancel()
		}
	}
	got, err := Rescan(interrupted, file, base.Size, base, []Range{{4 << 20, 7 << 20}}, store)
	if size := got.Root.Size; !errors.Is(err, context.Canceled) || size < 4<<20 || size > 6<<20 || got.Root != fileOf(data[:size]).Manifest.Root {
		t.Errorf("the scan gave %v and %v", got.Root, err)
	}
}
