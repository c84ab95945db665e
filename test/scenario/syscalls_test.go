package scenario

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestFIFOsAndSocketsCarryData(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	want(t, "what came through the FIFO", a.Shell("mkfifo fifo; echo piped >fifo & cat fifo"), "piped\n")

	socket := fmt.Sprintf("/proc/self/fd/%d/socket", a.Open(".", os.O_RDONLY).Fd()) // the whole path may be too long
	server, err := net.ListenPacket("unixgram", socket)
	rig.Check(t, err)
	defer server.Close()
	client, err := net.Dial("unixgram", socket)
	rig.Check(t, err)
	_, err = client.Write([]byte("sent"))
	got := make([]byte, 4)
	_, _, readErr := server.ReadFrom(got)
	rig.Check(t, errors.Join(err, readErr, client.Close()))
	want(t, "what came through the socket", string(got), "sent")

	rig.Converge(t, a, b)
	want(t, "their kinds elsewhere", b.Shell("stat -c %F fifo socket"), "fifo\nsocket\n")
}

func TestRemovedObjectsStayUntilTheKernelLetsGo(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a")
	a.Shell("mkdir d; mkfifo fifo; echo x >f")
	// Venus hears of none of these opens.
	held := []*os.File{a.Open("d", os.O_RDONLY), a.Open("fifo", os.O_RDWR), a.Open("f", unix.O_PATH)}
	a.Shell("rm -r d fifo f")
	rig.Throughout(t, 6*time.Second, func() (err error) { // which is longer than Venus waits unasked
		for _, file := range held {
			var stat unix.Statx_t
			err = errors.Join(err, unix.Statx(int(file.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_NLINK, &stat))
			want(t, "the links of "+file.Name(), stat.Nlink, 0)
		}
		return err
	})
	rig.Check(t, held[2].Close())
	until(t, "the file has been given up", func() bool { return a.CacheUsage() == 0 })
}

func TestFallocate(t *testing.T) {
	const block = 64 << 10
	data, zeros := rig.Noise(1, 3*block), string(make([]byte, block))
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		for name, mode := range map[string]uint32{
			"longer": 0, "reserved": unix.FALLOC_FL_KEEP_SIZE, "punched": unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE,
		} {
			n.Write(name, data)
			file, length := n.Open(name, os.O_RDWR), int64(3*block)
			if name == "punched" {
				length = block
			}
			rig.Check(t, unix.Fallocate(int(file.Fd()), mode, block, length))
			wantError(t, "more than the cache holds", unix.Fallocate(int(file.Fd()), 0, 0, 1<<40), syscall.ENOSPC)
			rig.Check(t, file.Close())
		}
		want(t, "room is reserved", statOf(n, "reserved").Blocks*512 >= 4*block, true)
	}, func(_ *testing.T, n *rig.Node) {
		n.WantTree(rig.Files{"longer": data + zeros, "reserved": data, "punched": data[:block] + zeros + data[2*block:]})
	})
}

func TestSparseFileStaysSparse(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		const middle, size = 64 << 20, 128 << 20
		nodes := rig.NewSite(t).Nodes(2, nil, flags...)
		a, b := nodes[0], nodes[1]
		file := a.Open("f", os.O_WRONLY|os.O_CREATE)
		overwrite(t, file, rig.Noise(1, 8192), middle)
		rig.Check(t, errors.Join(file.Truncate(size), file.Close()))
		a.Sync()
		b.Sync()
		for _, n := range nodes {
			file := n.Open("f", os.O_RDWR)
			data, err := file.Seek(0, unix.SEEK_DATA)
			hole, holeErr := file.Seek(data, unix.SEEK_HOLE)
			rig.Check(t, errors.Join(err, holeErr))
			want(t, "the data on "+n.Name, fmt.Sprint(data, hole), fmt.Sprint(middle, middle+8192))
			_, err = file.Seek(hole, unix.SEEK_DATA)
			wantError(t, "data after the last", err, syscall.ENXIO)
			rig.Check(t, file.Close())
			until(t, "stat shows the holes", func() bool { return statOf(n, "f").Blocks*512 < 1<<20 })
			want(t, "the holes take no room, and have not travelled", n.CacheUsage() < 1<<20 && n.Link.Bytes() < 1<<20, true)
		}
	})
}

func TestCopyFileRange(t *testing.T) {
	data := rig.Noise(1, 3<<20)
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		n.WriteAll(rig.Files{"from": data, "to": "start"})
		from := n.Open("from", os.O_RDONLY)
		// The second is written through Venus in any case.
		for _, to := range []*os.File{n.Open("to", os.O_WRONLY), n.Open("synced", os.O_WRONLY|os.O_CREATE|unix.O_DSYNC)} {
			for source, target := int64(7), int64(2); source < int64(len(data)); {
				copied, err := unix.CopyFileRange(int(from.Fd()), &source, int(to.Fd()), &target, len(data), 0)
				if rig.Check(t, err); copied == 0 {
					t.Fatal(io.ErrUnexpectedEOF)
				}
			}
			rig.Check(t, to.Close())
		}
	}, func(_ *testing.T, n *rig.Node) {
		n.WantTree(rig.Files{"from": data, "to": "st" + data[7:], "synced": "\x00\x00" + data[7:]})
	})
}

func TestInodeNumbersAreStable(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"d/theirs": "old"})
	a.Disconnect()
	a.Write("d/mine", "old")
	numbers := func(dir string) string {
		return fmt.Sprint(inodeOf(a, dir), inodeOf(a, dir+"/mine"), inodeOf(a, dir+"/theirs"))
	}
	before := numbers("d")
	rig.Converge(t, a, b)
	b.WriteAll(rig.Files{"d/mine": "new", "d/theirs": "new"})
	b.Rename("d", "e")
	rig.Converge(t, b, a)
	want(t, "after another node's changes", numbers("e"), before)
	a.Restart()
	want(t, "after a new mount", numbers("e"), before)
}

var entries = flag.Int("entries", 2000, "the size of the directory in TestLargeDirectory")

func TestLargeDirectory(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Node("a")
	timed := func(what string, work func()) {
		began := time.Now()
		work()
		t.Logf("%s %d entries: %s", what, *entries, time.Since(began))
	}
	sync := func(n *rig.Node) { rig.Coda(t, "sync", n.Dir, "--timeout", "1h") }
	list := func(n *rig.Node) {
		names, err := n.Open("d", os.O_RDONLY).Readdirnames(0)
		rig.Check(t, err)
		distinct := map[string]bool{}
		for _, name := range names {
			distinct[name] = true
		}
		want(t, "entries, and distinct ones, on "+n.Name, fmt.Sprint(len(names), len(distinct)), fmt.Sprint(*entries, *entries))
	}
	a.Mkdir("d")
	timed("making", func() {
		for i := range *entries {
			rig.Check(t, unix.Mknod(a.Path("d/"+strconv.Itoa(i)), unix.S_IFREG|0o644, 0))
		}
	})
	timed("listing", func() { list(a) })
	timed("sending the rest of", func() { sync(a) })
	b := site.Node("b")
	timed("fetching and listing", func() { list(b) })
	timed("removing", func() { b.Shell("rm -r d") })
	timed("passing on the removal of", func() {
		sync(b)
		sync(a)
	})
	a.WantTree(rig.Files{})
}

func TestMountHonoursNeitherSetIDNorDevices(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	a := rig.NewSite(t).Node("a")
	want(t, "the user that a set-ID program runs as", a.Shell(`cp "$(command -v id)" id; chown 5 id; chmod 4755 id; ./id -u`), "0\n")
	rig.Check(t, unix.Mknod(a.Path("null"), unix.S_IFCHR|0o666, int(unix.Mkdev(1, 3))))
	_, err := os.Open(a.Path("null"))
	wantError(t, "opening a device", err, syscall.EACCES)
}

func TestAttributesTellTheStateOfTheVolumeAndOfFiles(t *testing.T) {
	t.Parallel()
	const state, synced = "system.coda.state", "system.coda.synced"
	a, _ := rig.TwoNodes(t, rig.Files{"d/old": "", "d/open": "", "e/f": ""})
	report := func() (all string) {
		for _, name := range []string{"d", "d/old", "d/open", "d/new", "e"} {
			all += " " + xattrOf(a, name, synced)
		}
		return xattrOf(a, ".", state) + all
	}
	a.Disconnect()
	a.Write("d/new", "x")
	open := a.Open("d/open", os.O_WRONLY)
	overwrite(t, open, "x", 0)
	want(t, "offline", report(), "Disconnected false true false false true")
	a.Reconnect()
	a.Sync()
	want(t, "after a sync", report(), "Connected true true true true true")
	overwrite(t, open, "y", 0)
	want(t, "after another write", xattrOf(a, "d/open", synced), "false")

	wantError(t, "setting one", unix.Setxattr(a.Path("d"), synced, nil, 0), syscall.EPERM)
	length, err := unix.Listxattr(a.Path("d"), nil)
	rig.Check(t, err)
	want(t, "the length of the list of attributes", length, 0)
}
