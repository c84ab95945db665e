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
	"testing"
	"testing/synctest"
)

var ctx = context.Background()

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func fileOf(data []byte) File {
	return File{Manifest: must(Scan(bytes.NewReader(data))), Data: bytes.NewReader(data)}
}

// metered counts what goes in and out of a store.
type metered struct {
	Memory
	calls, bytes atomic.Int64
}

func (m *metered) count(chunks []Chunk) {
	m.calls.Add(1)
	for _, chunk := range chunks {
		m.bytes.Add(int64(len(chunk.Packed)))
	}
}

func (m *metered) Put(ctx context.Context, chunks []Chunk) error {
	m.count(chunks)
	return m.Memory.Put(ctx, chunks)
}

func (m *metered) Get(ctx context.Context, refs []Ref) ([]Chunk, error) {
	chunks, err := m.Memory.Get(ctx, refs)
	m.count(chunks)
	return chunks, err
}

func download(t *testing.T, source Source, root Ref) []byte {
	t.Helper()
	out := must(os.Create(filepath.Join(t.TempDir(), "out")))
	if err := errors.Join(Download(ctx, source, root, out), out.Truncate(root.Size), out.Close()); err != nil {
		t.Fatal(err)
	}
	return must(os.ReadFile(out.Name()))
}

// The Ref of given bytes is part of the stored formats and of the protocol.
func TestRefsDoNotChange(t *testing.T) {
	for size, want := range map[int]string{5: "2230ac4edc23cc68", 12 << 20: "d86fd7077d6ab92f"} {
		if root := fileOf(noise(1, size)).Manifest.Root; root.Hash.String() != want {
			t.Errorf("%d bytes have the hash %s at level %d, want %s", size, root.Hash, root.Level, want)
		}
	}
}

func TestFilesComeBackAsTheyWent(t *testing.T) {
	var store Memory
	holes := slices.Concat(make([]byte, 40<<20), noise(2, 100), make([]byte, 1<<20))
	for _, data := range [][]byte{{}, {0}, noise(1, minChunk), noise(1, minChunk+1), noise(1, MaxChunk+1), noise(1, 9<<20), holes} {
		root := must(fileOf(data).Save(ctx, &store))
		if !bytes.Equal(download(t, &store, root), data) || !bytes.Equal(must(ReadAll(ctx, &store, root)), data) {
			t.Errorf("a file of %d bytes has changed", len(data))
		}
	}
}

func TestAnEditSendsLittle(t *testing.T) {
	old := noise(1, 32<<20)
	edited := slices.Insert(slices.Clone(old), 20<<20, noise(2, 4096)...)
	store := new(metered)
	must(fileOf(old).Save(ctx, store))
	store.bytes.Store(0)
	root := must(fileOf(edited).Save(ctx, store))
	if up := store.bytes.Load(); up > 512<<10 {
		t.Errorf("4 KiB cost %d bytes", up)
	}
	if !bytes.Equal(download(t, store, root), edited) {
		t.Error("the file has changed")
	}
}

func TestSmallFilesShareCalls(t *testing.T) {
	var files []File
	for i := range 250 {
		files = append(files, fileOf(noise(byte(i), 1000)))
	}
	store := new(metered)
	if failed := must(Upload(ctx, store, files)); errors.Join(failed...) != nil || store.calls.Load() != 1 {
		t.Errorf("250 files took %d calls: %v", store.calls.Load(), errors.Join(failed...))
	}
}

func TestAChangedFileDoesNotStopOthers(t *testing.T) {
	data := noise(1, 2<<20)
	changed, sharing := fileOf(data), fileOf(slices.Clone(data[:1<<20]))
	data[10]++
	data[len(data)-1]++
	var store Memory
	failed := must(Upload(ctx, &store, []File{changed, sharing}))
	has := must(store.Has(ctx, []Ref{changed.Manifest.Root, sharing.Manifest.Root}))
	if !errors.Is(failed[0], ErrChanged) || failed[1] != nil || has[0] || !has[1] {
		t.Errorf("the files failed with %v, and the store has %v", failed, has)
	}
}

func TestSpliceGivesTheRefOfItsBytes(t *testing.T) {
	data, tail := noise(1, 3<<20), noise(2, 300<<10)
	var store Memory
	reader := must(Open(ctx, &store, must(fileOf(data).Save(ctx, &store))))
	cut := must(Leaves(ctx, &store, reader.root, 0, MaxSize))[7].Offset
	for _, keep := range []int64{0, 1, cut - 1, cut, cut + 1, int64(len(data))} {
		for _, tail := range [][]byte{nil, tail[:1], tail} {
			spliced := must(reader.Splice(keep, io.NewSectionReader(bytes.NewReader(tail), 0, int64(len(tail)))))
			if whole := slices.Concat(data[:keep], tail); must(spliced.Save(ctx, &store)) != fileOf(whole).Manifest.Root {
				t.Errorf("keeping %d bytes and adding %d gives another Ref than a scan", keep, len(tail))
			}
		}
	}
}

func TestFalseChunksAreRefused(t *testing.T) {
	plain := bytes.Repeat([]byte("text "), 100)
	good := Pack(fileOf(plain).Manifest.Root, plain)
	index := encodeIndex([]Ref{good.Ref, good.Ref})
	bomb := make([]byte, 64<<20)
	for name, chunk := range map[string]Chunk{
		"no bytes":          {Ref: good.Ref},
		"other bytes":       Pack(good.Ref, plain[1:]),
		"a false size":      {Ref: Ref{Hash: good.Ref.Hash, Size: 7}, Packed: good.Packed},
		"a false level":     {Ref: Ref{Hash: good.Ref.Hash, Size: 500, Level: 1}, Packed: good.Packed},
		"a cut-off stream":  {Ref: good.Ref, Packed: good.Packed[:10]},
		"another encoding":  {Ref: good.Ref, Packed: append([]byte{9}, plain...)},
		"a bomb":            Pack(Ref{Hash: hash(0, bomb), Size: int64(len(bomb))}, bomb),
		"a false total":     Pack(Ref{Hash: hash(1, index), Size: 999, Level: 1}, index),
		"a misshapen index": Pack(Ref{Hash: hash(1, index[1:]), Size: 1000, Level: 1}, index[1:]),
	} {
		if _, err := chunk.Children(); !errors.Is(err, ErrCorrupt) {
			t.Errorf("a chunk with %s gives %v", name, err)
		}
	}
	if children := must(Pack(Ref{Hash: hash(1, index), Size: 1000, Level: 1}, index).Children()); len(children) != 2 {
		t.Errorf("a true index lists %v", children)
	}
}

// gated is a store whose Puts wait to be let through.
type gated struct {
	Memory
	asked, put atomic.Int64
	gate       chan struct{}
}

func (g *gated) Pace(bool) Pace { return Pace{CallBytes: 64 << 10, Calls: 2} }

func (g *gated) Has(ctx context.Context, refs []Ref) ([]bool, error) {
	g.asked.Add(1)
	return g.Memory.Has(ctx, refs)
}

func (g *gated) Put(ctx context.Context, chunks []Chunk) error {
	g.put.Add(1)
	<-g.gate
	return g.Memory.Put(ctx, chunks)
}

func TestAnUploadAsksAtOnceAndSendsInItsTurn(t *testing.T) {
	// Some of the small files are chunks of the large one too.
	data := noise(1, 1<<20)
	files := []File{fileOf(data)}
	for leaf := range files[0].Manifest.Leaves() {
		files = append(files, fileOf(data[leaf.Offset:][:leaf.Size-leaf.Offset%2]))
	}
	// The codecs' channels must not be made in a bubble.
	must(Pack(LeafOf(zeros[:]), zeros[:]).Unpack())
	synctest.Test(t, func(t *testing.T) {
		store, first := &gated{gate: make(chan struct{})}, FirstTurn()
		second := first.Next()
		go func() {
			if failed, err := UploadInTurn(ctx, store, files, second); errors.Join(append(failed, err)...) != nil {
				t.Errorf("the upload failed with %v and %v", failed, err)
			}
		}()
		if synctest.Wait(); store.asked.Load() == 0 || store.put.Load() > 0 {
			t.Errorf("before its turn it has asked %d times and put %d times", store.asked.Load(), store.put.Load())
		}
		first.End()
		if synctest.Wait(); store.put.Load() != 2 || second.Next().hasBegun() {
			t.Errorf("in its turn it has started %d calls, and the next has begun: %t", store.put.Load(), second.Next().hasBegun())
		}
		close(store.gate)
		if synctest.Wait(); !second.Next().hasBegun() {
			t.Error("it has not ended its turn")
		}
		for i, file := range files {
			if !must(store.Has(ctx, []Ref{file.Manifest.Root}))[0] {
				t.Errorf("file %d is missing", i)
			}
		}
	})
}

func TestOnlyWhatLooksRandomGoesUntried(t *testing.T) {
	var p packer
	text, repeats := bytes.Repeat([]byte("some text "), 5000), bytes.Repeat(noise(3, 20_001), 3)
	for i, step := range []struct {
		plain   []byte
		isLoose bool
	}{{repeats, false}, {noise(1, 60_000), true}, {repeats, true}, {text, false}, {repeats, false}} {
		chunk := p.pack(Loose(LeafOf(step.plain), step.plain))
		if _, isLoose := chunk.IfLoose(); isLoose != step.isLoose || !bytes.Equal(must(chunk.Unpack()), step.plain) {
			t.Errorf("chunk %d is loose: %t", i, isLoose)
		}
	}
}
