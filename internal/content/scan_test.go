package content

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
)

// watchedFile counts the bytes that are read from a file.
type watchedFile struct {
	*os.File
	read atomic.Int64
	then func()
}

func (f *watchedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	if f.read.Add(int64(n)); f.then != nil {
		f.then()
	}
	return n, err
}

func newFile(t *testing.T, size int64, parts map[int64][]byte) *watchedFile {
	file := must(os.Create(filepath.Join(t.TempDir(), "file")))
	t.Cleanup(func() { _ = file.Close() })
	for offset, data := range parts {
		must(file.WriteAt(data, offset))
	}
	if err := file.Truncate(size); err != nil {
		t.Fatal(err)
	}
	return &watchedFile{File: file}
}

func TestSkippingHolesGivesTheRefOfTheBytes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 8 {
		size, parts := random.Int64N(24<<20), map[int64][]byte{}
		if round == 0 {
			size = 64 * MaxChunk
		}
		for i := range round {
			parts[random.Int64N(size)] = noise(byte(i), random.IntN(300<<10))
		}
		file := newFile(t, size, parts)
		if got, want := must(ScanFile(ctx, file, MaxSize, Ref{}, nil)).Root, must(Scan(io.NewSectionReader(file.File, 0, size))).Root; got != want {
			t.Errorf("round %d gives %v, want %v", round, got, want)
		}
	}
}

func TestHolesCostNothing(t *testing.T) {
	const size = 200 << 30
	data := noise(1, 5000)
	file, store := newFile(t, size, map[int64][]byte{1 << 20: data, 100 << 30: data[1:]}), new(metered)
	root := must(File{Manifest: must(ScanFile(ctx, file, MaxSize, Ref{}, nil)), Data: file}.Save(ctx, store))
	out := newFile(t, size, nil)
	if err := Download(ctx, store, root, out); err != nil {
		t.Fatal(err)
	}
	got := make([]byte, len(data)-1)
	if must(out.ReadAt(got, 100<<30)); !bytes.Equal(got, data[1:]) {
		t.Error("the file has changed")
	}
	stat, _ := must(out.Stat()).Sys().(*syscall.Stat_t)
	if read, moved, stored := file.read.Load(), store.bytes.Load(), stat.Blocks*512; read > 8<<20 || moved > 64<<10 || stored > 64<<10 {
		t.Errorf("10 kB in %d GiB took %d bytes read, %d moved and %d stored", size>>30, read, moved, stored)
	}
}

func TestStretchesYieldEachLeafOnce(t *testing.T) {
	const size = 40 << 30
	data := noise(1, 1<<20)
	file := newFile(t, size, map[int64][]byte{256<<20 - 1<<19: data, 511 << 20: data, 30 << 30: data, size - 1<<20: data})
	var store Memory
	root := must(File{Manifest: must(ScanFile(ctx, file, MaxSize, Ref{}, nil)), Data: file}.Save(ctx, &store))
	for _, part := range [][2]int64{{0, size}, {1 << 19, 512<<20 - 100}, {1 << 30, 2 << 30}} {
		var got []Leaf
		for leaves, err := range Stretches(ctx, &store, root, part[0], part[1]) {
			got = append(got, must(leaves, err)...)
		}
		if want := must(Leaves(ctx, &store, root, part[0], part[1]-part[0])); !slices.Equal(got, want) {
			t.Errorf("from %d to %d there are %d leaves, want %d", part[0], part[1], len(got), len(want))
		}
	}
}

func TestScanGoesOnFromAnyPrefix(t *testing.T) {
	data := noise(1, 24<<20)
	whole, file := fileOf(data).Manifest, newFile(t, int64(len(data)), map[int64][]byte{0: data})
	leaves := slices.Collect(whole.Leaves())
	sizes := []int64{1, leaves[9].Offset, int64(len(data))}
	for _, index := range whole.indexes[whole.Root][:2] { // ends where an index does
		sizes = append(sizes, index.Size-1, index.Size, index.Size+1)
	}
	var store Memory
	for _, size := range sizes {
		prefix := must(fileOf(data[:size]).Save(ctx, &store))
		file.read.Store(0)
		got := must(ScanFile(ctx, file, MaxSize, prefix, &store))
		if extra := file.read.Load() - (int64(len(data)) - size); got.Root != whole.Root || extra > MaxChunk {
			t.Errorf("after %d bytes the scan read %d of them again and gave %v, want %v", size, extra, got.Root, whole.Root)
		}
	}
	// A store that has lost the prefix gets all of it.
	var empty Memory
	root := must(File{Manifest: must(ScanFile(ctx, file, MaxSize, must(fileOf(data[:20<<20]).Save(ctx, &store)), &store)), Data: file}.Save(ctx, &empty))
	if !bytes.Equal(must(ReadAll(ctx, &empty, root)), data) {
		t.Error("the file has changed")
	}
}

func TestInterruptedScanGivesAPrefix(t *testing.T) {
	data := noise(1, 4<<20)
	file := newFile(t, int64(len(data)), map[int64][]byte{0: data})
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	file.then = func() {
		if file.read.Load() > 1<<20 {
			cancel()
		}
	}
	got, err := ScanFile(ctx, file, MaxSize, Ref{}, nil)
	if size := got.Root.Size; !errors.Is(err, context.Canceled) || size == 0 || size > 2<<20 || got.Root != fileOf(data[:size]).Manifest.Root {
		t.Errorf("the scan gave %v and %v", got.Root, err)
	}
}

func TestFalseBundlesAreRefused(t *testing.T) {
	bundle := Bundle([][]byte{[]byte("one"), []byte("three")})
	if plains := must(Unbundle(bundle, []int64{3, 5})); string(plains[1]) != "three" {
		t.Errorf("a true bundle holds %q", plains)
	}
	for _, sizes := range [][]int64{{3}, {3, 6}, {8, 0}, {-1, 9}} {
		if _, err := Unbundle(bundle, sizes); !errors.Is(err, ErrCorrupt) {
			t.Errorf("the sizes %v give %v", sizes, err)
		}
	}
	if _, err := Unbundle(Bundle([][]byte{make([]byte, 16*MaxChunk)}), slices.Repeat([]int64{MaxChunk}, 16)); !errors.Is(err, ErrCorrupt) {
		t.Errorf("a bomb gives %v", err)
	}
}
