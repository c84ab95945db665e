package blob

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
)

func check(t *testing.T, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// editor changes a blob as programs do, and a copy of it in memory.
type editor struct {
	t       *testing.T
	random  *rand.Rand
	file    *File
	tracked *Tracked
	data    []byte
}

func newEditor(t *testing.T, seed uint64) (*Tracker, *editor) {
	dir := Dir(t.TempDir())
	file, err := dir.Create(1)
	check(t, err)
	t.Cleanup(func() { check(t, file.Close()) })
	tracker := NewTracker(dir)
	return tracker, &editor{t: t, random: rand.New(rand.NewPCG(seed, 0)), file: file, tracked: tracker.Track(1)}
}

func (e *editor) resize(size int64) {
	e.data = append(e.data, make([]byte, max(0, size-int64(len(e.data))))...)[:size]
}

func (e *editor) write(offset int64, length int) {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(e.random.Int())}).Read(data)
	e.tracked.WillChange(offset, offset+int64(length))
	_, err := e.file.WriteAt(data, offset)
	check(e.t, err)
	e.resize(max(int64(len(e.data)), offset+int64(length)))
	copy(e.data[offset:], data)
}

func (e *editor) edit() {
	offset, length := e.random.Int64N(400*blockSize), 1+e.random.IntN(40*blockSize)
	switch e.random.IntN(6) {
	case 0:
		e.tracked.WillChange(offset, content.MaxSize)
		check(e.t, e.file.Truncate(offset))
		e.resize(offset)
	case 1:
		e.tracked.WillChange(offset, offset+int64(length))
		check(e.t, unix.Fallocate(e.file.Descriptor(), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, int64(length)))
		clear(e.data[min(int(offset), len(e.data)):min(int(offset)+length, len(e.data))])
	default:
		e.write(offset, length)
	}
}

func (e *editor) editSome() {
	for range e.random.IntN(8) {
		e.edit()
	}
}

func TestVersionsKeepTheirMoments(t *testing.T) {
	for seed := range uint64(30) {
		tracker, e := newEditor(t, seed)
		pinned := map[*Version][]byte{}
		for range 3 {
			e.editSome()
			pinned[tracker.Pin(1, int64(len(e.data)))] = bytes.Clone(e.data)
		}
		e.editSome()
		for version, want := range pinned {
			check(t, version.Open())
			read, err := io.ReadAll(iotest.HalfReader(io.NewSectionReader(version, 0, content.MaxSize)))
			check(t, err)
			out, err := tracker.dir.Create(2)
			check(t, err)
			check(t, errors.Join(version.CopyTo(out), out.Close()))
			in, err := tracker.dir.Open(2)
			check(t, err)
			copied, err := io.ReadAll(in)
			check(t, errors.Join(err, in.Close()))
			if !bytes.Equal(read, want) || !bytes.Equal(copied, want) {
				t.Fatalf("seed %d: read %d bytes and copied %d, which differ from the %d that there were", seed, len(read), len(copied), len(want))
			}
			version.Release()
		}
		if e.tracked.Release(); tracker.SavedBytes() != 0 || len(slices.Collect(tracker.InUse)) > 0 {
			t.Fatalf("seed %d: released versions still take %d bytes, or hold their blob", seed, tracker.SavedBytes())
		}
	}
}

func TestVersionEqualsItsBaseOutsideOfWhatChanged(t *testing.T) {
	for seed := range uint64(30) {
		tracker, e := newEditor(t, seed)
		var base []byte
		for range 6 {
			e.editSome()
			version, now := tracker.Pin(1, int64(len(e.data))), bytes.Clone(e.data)
			if version.Base.Size != int64(len(base)) {
				t.Fatalf("seed %d: the base has %d bytes, want %d", seed, version.Base.Size, len(base))
			}
			common := int64(min(len(base), len(now)))
			patched := bytes.Clone(base[:common])
			for _, changed := range version.Changed {
				copy(patched[min(changed.From, common):min(changed.To, common)], now[min(changed.From, common):])
			}
			if !bytes.Equal(patched, now[:common]) {
				t.Fatalf("seed %d: the version differs from its base outside of %v", seed, version.Changed)
			}
			if e.editSome(); e.random.IntN(4) > 0 { // some uploads are abandoned
				version.Scanned(content.Ref{Size: version.Size})
				base = now
			}
			version.Release()
		}
	}
}

func TestOnlyOverwritingCostsRoom(t *testing.T) {
	tracker, e := newEditor(t, 0)
	e.write(0, 100*blockSize)
	version := tracker.Pin(1, 100*blockSize)
	defer version.Release()
	e.write(100*blockSize, 50*blockSize)
	cost, _ := e.tracked.CostOfChange(blockSize+1, blockSize+2)
	e.write(blockSize+1, 1)
	e.write(blockSize+9, 1)
	if cost != blockSize || tracker.SavedBytes() != blockSize {
		t.Errorf("an append and two writes to one block were to cost %d bytes, and cost %d", cost, tracker.SavedBytes())
	}
}

func TestDamagedBlobIsNotTakenForAHole(t *testing.T) {
	tracker, e := newEditor(t, 0)
	e.write(0, 100*blockSize)
	version := tracker.Pin(1, 100*blockSize)
	defer version.Release()
	out, err := tracker.dir.Create(2)
	check(t, errors.Join(err, e.file.Truncate(0)))
	defer out.Close()
	if err := version.CopyTo(out); !errors.Is(err, ErrShort) {
		t.Errorf("copying gives %v", err)
	}
}
