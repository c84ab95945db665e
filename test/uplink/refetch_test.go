package uplink

import (
	"bytes"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// The rest of a stream is fetched in the background, while its reader goes on.
func TestWhatAStreamHasReadIsNotFetchedAgain(t *testing.T) {
	t.Parallel()
	const size, start, end = 32 * mib, 4 * mib, 256 * kib
	site, data := rig.NewSite(t), rig.Noise(1, size)
	near := site.Node("near")
	near.Write("f", data)
	near.Sync()
	far := site.ShapedNode("far", 0, 40*rig.Mbit, rig.Patient...)
	requests := far.Link.Requests(func() {
		file := far.Open("f", os.O_RDONLY)
		_, err := io.CopyN(io.Discard, file, start)
		rig.Check(t, err)
		rig.AwaitBytes(t, &far.Link.Down, 2*start+2*mib) // more than is fetched ahead of a reader
		far.Link.Shape(0, 8*rig.Mbit)
		_, err = file.ReadAt(make([]byte, end), size-end)
		rig.Check(t, err)
		far.Link.Shape(0, 0)
		far.AwaitStatus(func(s control.Status) bool { return s.CacheBytes >= size })
	})
	manifest, err := content.Scan(strings.NewReader(data))
	rig.Check(t, err)
	for leaf := range manifest.Leaves() {
		if times := bytes.Count(requests, leaf.Hash[:]); leaf.Offset >= size-end && times > 1 {
			t.Errorf("the chunk at %d was asked for %d times", leaf.Offset, times)
		}
	}
	far.Link.Cut()
	wantFile(far, "f", data)
}

// The reader never leaves the link alone, so nothing is fetched in the background.
func TestStreamKeepsWhatItReadsThroughDisturbances(t *testing.T) {
	t.Parallel()
	const size, added = 24 * mib, 64 * kib
	data := rig.Noise(1, size+added)
	for name, disturb := range map[string]func(near, far *rig.Node, file *os.File){
		"an append": func(near, far *rig.Node, _ *os.File) {
			near.Append("f", data[size:])
			rig.Converge(near.T, near, far)
		},
		"a restart": func(_, far *rig.Node, _ *os.File) { far.KillVenus() },
		"reading its start again and again": func(_, far *rig.Node, file *os.File) {
			for range size / mib {
				rig.Check(far.T, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
				_, err := file.ReadAt(make([]byte, mib), 0)
				rig.Check(far.T, err)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			site := rig.NewSite(t)
			near := site.Node("near")
			near.Write("f", data[:size])
			near.Sync()
			far := site.ShapedNode("far", 0, 80*rig.Mbit, rig.Patient...)
			file := far.Open("f", os.O_RDONLY)
			_, err := io.CopyN(io.Discard, file, size/3)
			rig.Check(t, err)
			disturb(near, far, file)
			_, err = io.Copy(io.Discard, file)
			rig.Check(t, errors.Join(err, file.Close()))
			wantFile(far, "f", near.Read("f"))
			wantAtMost(t, "down", far.Link.Down.Load(), size+size/4)
		})
	}
}

func endingInAHole(size int) string { return rig.Noise(1, size) + string(make([]byte, mib)) }

// awaitCopy waits until a file with the contents of endingInAHole is cached. A stream shows no holes.
func awaitCopy(t *testing.T, file *os.File, size int64) {
	t.Helper()
	rig.Eventually(t, func() error {
		if hole, err := file.Seek(0, unix.SEEK_HOLE); err != nil || hole != size {
			return errors.Join(err, errors.New("it is still a stream"))
		}
		return nil
	})
}

func TestStreamThatGoesOnAfterARestartNeedsRoomOnlyForItsRest(t *testing.T) {
	t.Parallel()
	const size, small = 48 * mib, 8 * mib
	site, files := rig.NewSite(t), rig.Files{"f": endingInAHole(size), "other": rig.Noise(2, small)}
	near := site.Node("near")
	near.WriteAll(files)
	near.Sync()
	far := site.ShapedNode("far", 0, 160*rig.Mbit, append(slices.Clone(rig.Patient), "--cache-size=64Mi")...)
	far.Read("other")
	file := far.Open("f", os.O_RDONLY)
	_, err := io.CopyN(io.Discard, file, size/2)
	rig.Check(t, err)
	far.KillVenus()
	_, err = io.Copy(io.Discard, file)
	rig.Check(t, err)
	awaitCopy(t, file, size)
	far.Link.Cut()
	far.WantTree(files)
}

// The two files come in as a set, and the log may be fetched anew in the meantime.
func TestLargeDatabaseIsFetchedOnceWhateverItsLogDoes(t *testing.T) {
	t.Parallel()
	const size = 16 * mib
	data := endingInAHole(size)
	for name, fetch := range map[string]func(t *testing.T, near, far *rig.Node){
		"streamed beside a stale log": func(t *testing.T, near, far *rig.Node) {
			far.Read("db-wal")
			near.Write("db-wal", "second")
			near.Sync()
			far.Sync()
			file := far.Open("db", os.O_RDONLY)
			_, err := io.Copy(io.Discard, file)
			rig.Check(t, err)
			awaitCopy(t, file, size)
		},
		"hoarded while its log arrives": func(t *testing.T, _, far *rig.Node) {
			rig.Coda(t, "hoard", "add", far.Path("db"))
			rig.AwaitBytes(t, &far.Link.Down, mib)
			far.Read("db-wal")
			rig.Coda(t, "hoard", "walk", far.Dir)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			site := rig.NewSite(t)
			near := site.Node("near")
			near.WriteAll(rig.Files{"db": data, "db-wal": "first"})
			near.Sync()
			far := site.ShapedNode("far", 0, 80*rig.Mbit, rig.Patient...)
			fetch(t, near, far)
			wantAtMost(t, "down", far.Link.Down.Load(), size+size/4)
			far.Link.Cut()
			far.WantTree(near.Tree())
		})
	}
}

func TestOpenThatJoinsASlowFetchGetsTheVersionOfItsOwnTime(t *testing.T) {
	t.Parallel()
	site, data := rig.NewSite(t), rig.Noise(1, 4*mib)
	near := site.Node("near")
	near.Write("f", data)
	near.Sync()
	far := site.ShapedNode("far", 0, 8*rig.Mbit, rig.Patient...)
	var first errgroup.Group
	first.Go(func() error {
		_, err := os.ReadFile(far.Path("f"))
		return err
	})
	rig.AwaitBytes(t, &far.Link.Down, mib/4)
	near.Write("f", "newer"+data)
	near.Sync()
	far.Sync()
	wantFile(far, "f", "newer"+data)
	rig.Check(t, first.Wait())
}
