package uplink

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestOnlyMissingChunksTravel(t *testing.T) {
	t.Parallel()
	size := rig.Sized(16*mib, 256*mib)
	data := rig.Noise(1, size)
	a, b := rig.TwoNodes(t, rig.Files{"f": data})
	step := func(what, name string, bound int, change func()) {
		before := b.Link.Bytes()
		wantAtMost(t, what+", up", a.Link.Cost(func() { change(); a.Sync() }), int64(bound))
		b.Sync()
		wantFile(b, name, data)
		wantAtMost(t, what+", down", b.Link.Bytes()-before, int64(bound))
	}
	patch := rig.Noise(2, 4*kib)
	data = data[:size/2] + patch + data[size/2+len(patch):]
	step("overwriting 4 KiB", "f", 512*kib, func() { writeAt(a, "f", patch, int64(size/2)) })
	data = data[:size/3] + patch + data[size/3:]
	step("inserting 4 KiB", "f", 512*kib, func() { a.Save("f", data) })
	step("a rename", "g", 4*kib, func() { a.Rename("f", "g") })
	step("a copy", "h", size/100, func() { a.Shell("cp g h") })
}

// effort returns the bytes that a process has read and written so far.
func effort(t *testing.T, pid int) (bytes int64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", pid))
	rig.Check(t, err)
	for line := range strings.Lines(string(text)) {
		if name, count, _ := strings.Cut(strings.TrimSpace(line), ": "); name == "rchar" || name == "wchar" {
			n, err := strconv.ParseInt(count, 10, 64)
			rig.Check(t, err)
			bytes += n
		}
	}
	return bytes
}

func readAt(n *rig.Node, name string, length int, offset int64) string {
	n.T.Helper()
	file, text := n.Open(name, os.O_RDONLY), make([]byte, length)
	_, err := file.ReadAt(text, offset)
	rig.Check(n.T, err)
	rig.Check(n.T, file.Close())
	return string(text)
}

// Every byte that is hashed or copied is read first, so reads and writes stand for CPU and disk.
func TestAppendsCostWhatTheyAdd(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, b := site.Node("a"), site.Node("b")
	var size int64
	for ; size < rig.Sized[int64](32*mib, 1024*mib); size += 16 * mib {
		a.Append("log", rig.Noise(uint64(size/mib), 16*mib))
	}
	a.Sync()
	b.Sync()
	hoard(b)
	a.Restart() // what it knows of the log is on disk
	pids := map[string]int{"the writer": a.Status().VenusPid, "the reader": b.Status().VenusPid, "Vice": site.Vice.Pid()}
	for _, length := range []int{100, mib} {
		before, up, down := map[string]int64{}, a.Link.Bytes(), b.Link.Bytes()
		for who, pid := range pids {
			before[who] = effort(t, pid)
		}
		added := rig.Noise(uint64(length+1), length)
		a.Append("log", added)
		a.Sync()
		b.Sync()
		// A read would take the transfer over from the hoard, and lose its calls under way.
		rig.Coda(t, "hoard", "walk", b.Dir)
		if readAt(b, "log", length, size) != added {
			t.Errorf("the %d bytes have not arrived", length)
		}
		size += int64(length)
		what := fmt.Sprintf("appending %d bytes to %d MiB", length, size/mib)
		wantAtMost(t, what+", up", a.Link.Bytes()-up, int64(length+256*kib))
		wantAtMost(t, what+", down", b.Link.Bytes()-down, int64(length+256*kib))
		for who, pid := range pids {
			wantAtMost(t, what+", read and written by "+who, effort(t, pid)-before[who], int64(10*length+4*mib))
		}
	}
}

// A log is not read again from its start, so every other kind of change must end that trust.
func TestChangesAmongAppendsArrive(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"log": rig.Noise(1, 2*mib)})
	const appending = os.O_WRONLY | os.O_APPEND
	for what, change := range map[string]func(log *os.File) error{
		"another writer": func(*os.File) error { writeAt(a, "log", "other", 10); return nil },
		"truncation":     truncateAndRegrow,
		"a hole": func(log *os.File) error {
			return unix.Fallocate(int(log.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 8*kib, 4*kib)
		},
		"O_APPEND taken off": func(log *os.File) error {
			if _, err := unix.FcntlInt(log.Fd(), unix.F_SETFL, 0); err != nil {
				return err
			}
			_, err := unix.Pwrite(int(log.Fd()), []byte("flag"), 20)
			return err
		},
		"a mapping": func(*os.File) error {
			file := a.Open("log", os.O_RDWR|os.O_APPEND)
			defer file.Close()
			mapped, err := unix.Mmap(int(file.Fd()), 0, 4*kib, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			if err != nil {
				return err
			}
			copy(mapped[30:], "mapped")
			return unix.Munmap(mapped)
		},
	} {
		log := a.Open("log", appending)
		_, err := log.WriteString("a line\n")
		rig.Check(t, err)
		a.Sync()
		rig.Check(t, change(log))
		rig.Check(t, log.Close())
		a.Append("log", what)
		a.Sync()
		b.Sync()
		if b.Read("log") != a.Read("log") {
			t.Errorf("the nodes differ after %s", what)
		}
	}
}

func truncateAndRegrow(log *os.File) error {
	if err := log.Truncate(mib + mib/2); err != nil {
		return err
	}
	_, err := log.WriteString(rig.Noise(2, mib))
	return err
}

func TestSparseFilesStaySparse(t *testing.T) {
	t.Parallel()
	const size, islands = 100 << 30, 16
	a, b := rig.TwoNodes(t, nil)
	island := func(i int) (string, int64) { return rig.Noise(uint64(i), 4*kib), int64(i) * (size / islands) }
	up := a.Link.Cost(func() {
		for i := range islands {
			text, offset := island(i)
			writeAt(a, "image", text, offset)
		}
		rig.Check(t, os.Truncate(a.Path("image"), size))
		a.Sync()
	})
	down := b.Link.Cost(func() {
		b.Sync()
		// Only a file that is opened for writing is sure to be fetched whole.
		rig.Check(t, b.Open("image", os.O_RDWR).Close())
	})
	b.Disconnect()
	for i := range islands {
		if text, offset := island(i); readAt(b, "image", 8*kib, offset) != text+string(make([]byte, 4*kib)) {
			t.Errorf("island %d differs", i)
		}
	}
	stat, _ := b.Stat("image").Sys().(*syscall.Stat_t)
	if stat.Size != size {
		t.Errorf("the file has %d bytes", stat.Size)
	}
	wantAtMost(t, "64 KiB in 100 GiB, up", up, mib)
	wantAtMost(t, "64 KiB in 100 GiB, down", down, mib)
	wantAtMost(t, "64 KiB in 100 GiB, on the reader's disk", b.CacheUsage(), 256*kib)
}

func TestSourceTreeCostsWhatRsyncDoes(t *testing.T) {
	t.Parallel()
	atBest(t, moveSourceTree)
}

func moveSourceTree(t *testing.T) error {
	files, site, rsync := rig.Sources(t, rig.Sized(500, 3500)), rig.NewSite(t), rig.NewRsync(t)
	local := rig.Folder{T: t, Dir: t.TempDir()}
	local.WriteAll(files)
	pushed := rsync.Link.Cost(func() { rsync.Push(local.Dir) })
	pulled := rsync.Link.Cost(func() { rsync.Pull(t.TempDir()) })

	a, b := site.ShapedNode("a", 100*time.Millisecond, 20*rig.Mbit), site.ShapedNode("b", 100*time.Millisecond, 20*rig.Mbit)
	a.Disconnect()
	b.Disconnect()
	a.WriteAll(files)
	up := atMost(t, "reintegrating, against 1.1 times rsync", a.Link.Cost(func() { a.Reconnect(); a.Sync() }), pushed*11/10)
	down := atMost(t, "hoarding, against 1.1 times rsync", b.Link.Cost(func() { b.Reconnect(); b.Sync(); hoard(b) }), pulled*11/10)
	b.Disconnect()
	b.WantTree(files)
	return errors.Join(up, down)
}
