package scenario

import (
	"fmt"
	"io"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// readAt checks that an open file has 4 KiB of contents at offset.
func readAt(t *testing.T, file *os.File, contents string, offset int) {
	t.Helper()
	got := make([]byte, 4<<10)
	if _, err := file.ReadAt(got, int64(offset)); err != nil || string(got) != contents[offset:offset+len(got)] {
		t.Fatalf("at %d the file differs: %v", offset, err)
	}
}

func TestSeeksFetchWhatTheyNeedAndAWholeReadIsCached(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		large := rig.Noise(1, 24<<20)
		a, _ := coldNode(t, rig.NewSite(t), rig.Files{"large": large}, flags...)
		seeks := a.Link.Cost(func() {
			file := a.Open("large", os.O_RDONLY)
			readAt(t, file, large, 20<<20)
			readAt(t, file, large, 5<<20)
			end, err := file.Seek(0, unix.SEEK_HOLE)
			want(t, "the first hole", fmt.Sprint(end, err, file.Sync(), file.Close()), fmt.Sprint(len(large), nil, nil, nil))
		})
		whole := a.Link.Cost(func() { want(t, "the contents", a.Read("large") == large, true) })
		if seeks > 1<<20 || seeks+whole > 25<<20 {
			t.Errorf("two seeks cost %d bytes, and then the whole file %d", seeks, whole)
		}
		a.Link.Cut()
		want(t, "the contents offline", a.Read("large") == large, true)
	})
}

func TestFileLargerThanTheCacheIsRead(t *testing.T) {
	t.Parallel()
	large := rig.Noise(1, 12<<20)
	a, _ := coldNode(t, rig.NewSite(t), rig.Files{"large": large, "hoarded": "small"}, "--cache-size", "2Mi")
	rig.Coda(t, "hoard", "add", a.Path("hoarded"))
	rig.Coda(t, "hoard", "walk", a.Dir)
	file := a.Open("large", os.O_RDONLY)
	readAt(t, file, large, 0)
	a.KillVenus()
	a.Link.Reset()
	got, err := io.ReadAll(file)
	want(t, "the contents", err == nil && string(got) == large, true)
	want(t, "the cache is within its size", a.CacheUsage() <= 2<<20, true)
	rig.Check(t, file.Close())

	a.Link.Cut()
	want(t, "the hoarded file", a.Read("hoarded"), "small")
	_, err = os.OpenFile(a.Path("large"), os.O_RDONLY, 0)
	wantError(t, "opening it offline", err, syscall.ETIMEDOUT)
}

func TestStreamThatIsMoreThanAGlanceIsCompleted(t *testing.T) {
	t.Parallel()
	large := rig.Noise(1, 12<<20)
	a, _ := coldNode(t, rig.NewSite(t), rig.Files{"large": large})
	file := a.Open("large", os.O_RDONLY)
	mapped, err := unix.Mmap(int(file.Fd()), 0, len(large), unix.PROT_READ, unix.MAP_SHARED)
	rig.Check(t, err)
	defer func() { rig.Check(t, unix.Munmap(mapped)) }()
	// Go cannot stop a goroutine in a page fault, so its collector would wait for this one,
	// and the link for the collector. In a system call the fault holds nothing up.
	scratch := rig.Folder{T: t, Dir: t.TempDir()}
	read := func(memory []byte) string {
		rig.Check(t, os.WriteFile(scratch.Path("copy"), memory, 0o600))
		return scratch.Read("copy")
	}
	want(t, "the start", read(mapped[:2<<20]) == large[:2<<20], true)
	a.AwaitStatus(func(s control.Status) bool { return s.CacheBytes >= 12<<20 })
	a.Link.Cut()
	want(t, "the contents offline", a.Read("large") == large && read(mapped) == large, true)
}

func TestStreamKeepsItsVersionButFollowsAppends(t *testing.T) {
	t.Parallel()
	old, next := rig.Noise(1, 9<<20), rig.Noise(2, 10<<20)
	a, b := coldNode(t, rig.NewSite(t), rig.Files{"f": old, "log": old}, "--cache-size", "4Mi")
	file, log := a.Open("f", os.O_RDONLY), a.Open("log", os.O_RDONLY)
	b.Write("f", next)
	b.Append("log", next[:4<<10])
	b.Sync()
	a.Sync()
	readAt(t, a.Open("f", os.O_RDONLY), next, 9<<20)
	got, err := io.ReadAll(file)
	want(t, "what the first reader gets", err == nil && string(got) == old, true)
	rig.Eventually(t, func() error {
		_, err := log.ReadAt(make([]byte, 1), int64(len(old)))
		return err
	})
	readAt(t, log, old+next, len(old))
}

func TestStreamSeesTheWritesOfItsOwnNode(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		old, patch := rig.Noise(1, 9<<20), rig.Noise(2, 4<<10)
		a, b := coldNode(t, rig.NewSite(t), rig.Files{"f": old}, flags...)
		reader, writer := a.Open("f", os.O_RDONLY), a.Open("f", os.O_WRONLY)
		_, err := writer.WriteAt([]byte(patch), 8<<20)
		rig.Check(t, err)
		rig.Check(t, writer.Close())
		changed := old[:8<<20] + patch + old[8<<20+len(patch):]
		readAt(t, reader, changed, 8<<20)
		a.Sync()
		b.AwaitTree(rig.Files{"f": changed})
	})
}
