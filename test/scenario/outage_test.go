package scenario

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestWriteReachesAConnectedNodeByItself(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "old"})
	a.Write("f", "new")
	a.Write("d/g", "more")
	b.AwaitTree(rig.Files{"f": "new", "d/g": "more"})
}

func TestOutageIsNoticedAndEndsWithNoCommand(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"f": "old"})
	a, b := nodes[0], nodes[1]
	site.Vice.Kill()
	a.AwaitState(control.Disconnected)
	a.Write("f", "new")
	b.Write("g", "other")
	site.StartVice()
	for _, n := range nodes {
		n.AwaitTree(rig.Files{"f": "new", "g": "other"})
		n.AwaitState(control.Connected)
	}
}

func TestLostRepliesMakeNoConflict(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"precious": "zero"})
	// Of a node's requests, only a batch has file names in it.
	a.Link.LoseRepliesAfter(func(request []byte) bool { return bytes.Contains(request, []byte("precious")) })
	a.Write("precious", "one")
	b.AwaitTree(rig.Files{"precious": "one"})
	a.Write("precious", "two")
	a.AwaitStatus(func(s control.Status) bool { return s.PendingRecords == 2 })
	a.Link.Cut()
	rig.Converge(t, a, b)
	b.WantTree(rig.Files{"precious": "two"})
	wantConflicts(t, b)
}

func TestOpenLogIsShipped(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"status": "old"}, flags...)
		a, b := nodes[0], nodes[1]
		log := a.Open("log", os.O_WRONLY|os.O_CREATE|os.O_APPEND)
		for _, lines := range []string{"1\n", "1\n2\n"} {
			_, err := log.WriteString(lines[len(lines)-2:])
			rig.Check(t, errors.Join(err, log.Sync()))
			rig.Within(t, rig.Promised(5*time.Second), func() error { return b.HasTree(rig.Files{"log": lines, "status": "old"}) })
		}
		_, err := log.WriteString("3\n")
		rig.Check(t, err)
		// Nor does a file wait longer for being rewritten all the time.
		status := a.Open("status", os.O_WRONLY)
		rig.Within(t, rig.Promised(35*time.Second), func() error {
			rig.Check(t, status.Truncate(0))
			_, err := status.WriteAt([]byte("new"), 0)
			if rig.Check(t, err); b.Read("status") == "old" || b.Read("log") != "1\n2\n3\n" {
				return fmt.Errorf("b has %q", b.Tree())
			}
			return nil
		})
	})
}

func TestLogThatNeverRestsIsShipped(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	log := a.Open("log", os.O_WRONLY|os.O_CREATE)
	written := rig.Noise(1, 9<<20) // too large to be read in one go
	_, err := log.WriteString(written)
	rig.Check(t, err)
	stop, stopped := make(chan struct{}), make(chan error)
	go func() {
		for i := 0; ; i++ {
			line := fmt.Sprintln(i)
			_, err := log.WriteString(line)
			written += line
			select {
			case <-stop:
				stopped <- err
				return
			default:
				_ = log.Sync()
			}
		}
	}()
	until(t, "b sees the log", func() bool { info, err := os.Stat(b.Path("log")); return err == nil && info.Size() > 9<<20 })
	seen := b.Read("log")
	close(stop)
	rig.Check(t, <-stopped)
	want(t, "b saw a state that the log had", written[:len(seen)] == seen, true)
}

func TestSaveWhileUploading(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"small": 2 << 20, "bulk": 12 << 20} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, rig.Files{"f": "old"})
			a.Link.SilenceAfter(512 << 10)
			a.Write("f", rig.Noise(1, size))
			until(t, "the upload is under way", a.Link.IsSilent)
			a.Save("f", "new")
			rig.Converge(t, a, b)
			b.WantTree(rig.Files{"f": "new"})
			wantConflicts(t, b)
		})
	}
}

func TestWhatIsUndoneOfflineIsNeverSent(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	before := a.Status().Stamp
	a.Disconnect()
	a.Write("a/f", rig.Noise(1, 1<<20))
	a.Rename("a", "b")
	a.Remove("b")
	a.AwaitStatus(func(s control.Status) bool { return s.PendingRecords == 0 })
	rig.Converge(t, a, b)
	a.WantTree(rig.Files{})
	want(t, "the volume's version", b.Status().Stamp, before)
	want(t, "less than the file was sent", a.Link.Up.Load() < 64<<10, true)
}

func TestRestartOffline(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*rig.Node){"stopped": func(n *rig.Node) { n.Process.Stop() }, "killed": (*rig.Node).Crash} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, rig.Files{"d/cached": "bytes"})
			inode := inodeOf(a, "d/cached")
			a.Link.Silence()
			a.Write("d/closed", "unsent")
			open := a.Open("d/open", os.O_WRONLY|os.O_CREATE)
			_, err := open.WriteString("never closed")
			rig.Check(t, err)
			stop(a)
			_ = open.Close() // its mount is gone
			a.Mount()
			files := rig.Files{"d/cached": "bytes", "d/closed": "unsent", "d/open": "never closed"}
			a.WantTree(files)
			want(t, "the inode number", inodeOf(a, "d/cached"), inode)
			want(t, "the state", a.Status().State, control.Disconnected)
			rig.Converge(t, a, b)
			b.WantTree(files)
		})
	}
}

func inodeOf(n *rig.Node, name string) uint64 { return statOf(n, name).Ino }

func statOf(n *rig.Node, name string) *syscall.Stat_t { return n.Stat(name).Sys().(*syscall.Stat_t) }

func TestMissesTimeOut(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	b.WriteAll(rig.Files{"file": "bytes", "dir/inner": "more"})
	b.Sync()
	a.Sync()
	a.Link.Cut()
	_, err := os.ReadFile(a.Path("file"))
	wantError(t, "reading an uncached file", err, syscall.ETIMEDOUT)
	_, err = os.ReadDir(a.Path("dir"))
	wantError(t, "listing an uncached directory", err, syscall.ETIMEDOUT)
	_, err = os.Stat(a.Path("dir/inner"))
	wantError(t, "looking into it", err, syscall.ETIMEDOUT)
	wantError(t, "removing it", syscall.Rmdir(a.Path("dir")), syscall.ETIMEDOUT)
	_, err = os.Stat(a.Path("absent"))
	wantError(t, "looking for what a cached directory lacks", err, syscall.ENOENT)
	rig.Converge(t, a, b)
}

func TestStaleFileKeepsItsBytesOffline(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"f": "yesterday's version"}, flags...)
		a, b := nodes[0], nodes[1]
		b.Write("f", "today's")
		b.Sync()
		a.Sync()
		want(t, "the size while connected", a.Stat("f").Size(), 7)
		a.Disconnect()
		want(t, "the size offline", a.Stat("f").Size(), 19)
		want(t, "the contents offline", a.Read("f"), "yesterday's version")
		a.Reconnect()
		a.AwaitState(control.Connected)
		want(t, "the contents afterwards", a.Read("f"), "today's")
	})
}

func TestFullCacheRefusesAndRecovers(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		site := rig.NewSite(t)
		a, b := site.Node("a", append(flags, "--cache-size", "4Mi")...), site.Node("b")
		a.Link.Cut()
		files := rig.Files{}
		for i := 0; ; i++ {
			name, contents := fmt.Sprint(i), rig.Noise(uint64(i), 700<<10)
			if err := os.WriteFile(a.Path(name), []byte(contents), 0o644); err != nil || i == 6 {
				wantError(t, "writing past the cache's size", err, syscall.ENOSPC)
				a.Remove(name)
				break
			}
			files[name] = contents
		}
		a.WantTree(files)
		want(t, "the cache is within its size", a.CacheUsage() <= 4<<20, true)
		a.Link.Restore()
		b.AwaitTree(files)
	})
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	disk := smallDisk(t, site, "a")
	a, b := site.Node("a"), site.Node("b")
	a.Link.Cut()
	files := rig.Files{"kept": rig.Noise(1, 1<<20)}
	a.WriteAll(files)
	wantError(t, "writing past the disk's size", os.WriteFile(a.Path("large"), make([]byte, 100<<20), 0o644), syscall.ENOSPC)

	// Something else takes the rest, and the store still has to work, and to start.
	disk.Shell("cat /dev/zero >other 2>/dev/null || true")
	a.Restart()
	for i := range 2000 {
		rig.Check(t, os.Chmod(a.Path("kept"), os.FileMode(0o600+i%64)))
	}
	a.Remove("large")
	a.WantTree(files)
	a.Link.Restore()
	b.AwaitTree(files)
}

func TestUnsentDataIsNeverEvicted(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t, "capacity=12Mi")
	a, b := site.Node("a", "--cache-size", "4Mi"), site.Node("b")
	files := rig.Files{}
	for i := range 23 {
		files[fmt.Sprint(i)] = rig.Noise(uint64(i), 512<<10)
	}
	b.WriteAll(files)
	b.Sync()
	a.Sync()
	// The volume has no room for this, so it stays unsent while a is connected.
	files["unsent"] = rig.Noise(99, 2<<20)
	a.Disconnect()
	a.Write("unsent", files["unsent"])
	a.Reconnect()
	for range 2 {
		for name, contents := range files {
			want(t, "the contents of "+name, a.Read(name) == contents, true)
			want(t, "the cache is within its size", a.Status().CacheBytes <= 4<<20 && a.CacheUsage() <= 4<<20, true)
		}
	}
	a.Disconnect()
	want(t, "the unsent file", a.Read("unsent") == files["unsent"], true)
	site.Volume("set", rig.VolumeName, "--set", "capacity=20Mi")
	rig.Converge(t, a, b)
	b.WantTree(files)
}

func TestEvictionTakesTheLeastRecentlyUsed(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, b := site.Node("a", "--cache-size", "4Mi"), site.Node("b")
	for i, name := range []string{"first", "second", "third", "fourth"} {
		b.Write(name, rig.Noise(uint64(i), 1200<<10))
	}
	b.Sync()
	a.Sync()
	for _, name := range []string{"first", "second", "third", "first", "fourth"} {
		a.Read(name)
	}
	a.Disconnect()
	_, err := os.ReadFile(a.Path("second"))
	wantError(t, "reading the evicted file", err, syscall.ETIMEDOUT)
	for _, name := range []string{"first", "third", "fourth"} {
		want(t, name+" is cached", a.Read(name) == b.Read(name), true)
	}
}

func TestConnectedWriterOutrunsASmallCache(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, b := site.Node("a", "--cache-size", "2Mi"), site.Node("b")
	files := rig.Files{}
	for i := range 24 {
		files[fmt.Sprint(i)] = rig.Noise(uint64(i), 512<<10)
	}
	a.WriteAll(files)
	rig.Converge(t, a, b)
	b.WantTree(files)
}

func TestChangesThatStatCannotSeeArrive(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"f": "aaaa", "mapped": "aaaa"}, flags...)
		a, b := nodes[0], nodes[1]
		mtime := a.Stat("f").ModTime()
		a.Write("f", "bbbb")
		rig.Check(t, os.Chtimes(a.Path("f"), mtime, mtime))

		file := a.Open("mapped", os.O_RDWR)
		memory, err := unix.Mmap(int(file.Fd()), 0, 4, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		rig.Check(t, errors.Join(err, file.Close()))
		// The second write finds its page dirty already, and the third has no sync after it.
		for _, text := range []string{"cccc", "dddd"} {
			copy(memory, text)
			rig.Check(t, unix.Msync(memory, unix.MS_SYNC))
			rig.Converge(t, a, b)
			b.WantTree(rig.Files{"f": "bbbb", "mapped": text})
		}
		copy(memory, "eeee")
		rig.Check(t, unix.Munmap(memory))
		b.AwaitTree(rig.Files{"f": "bbbb", "mapped": "eeee"})
		want(t, "the time that was set", b.Stat("f").ModTime().Equal(mtime), true)
	})
}

// The simulation also runs every history with clocks that are decades apart.
func TestTimesDecideNothing(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "0"})
	for i, year := range []int{2099, 2001, 2099, 2001} {
		writer, reader, contents := []*rig.Node{a, b}[i%2], []*rig.Node{b, a}[i%2], fmt.Sprint(i+1)
		then := time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)
		writer.Disconnect()
		writer.Write("f", contents)
		rig.Check(t, os.Chtimes(writer.Path("f"), then, then))
		rig.Converge(t, writer, reader)
		reader.WantTree(rig.Files{"f": contents})
		want(t, "the year", reader.Stat("f").ModTime().UTC().Year(), year)
	}
	wantConflicts(t, a)
}

func TestRestoredAndClonedCaches(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t, "resolvers=*.log:Append")
	nodes := site.Nodes(2, rig.Files{"f": "0", "a.log": "0\n", "gone": "0"})
	a, b := nodes[0], nodes[1]
	a.Link.Cut()
	a.WriteAll(rig.Files{"f": "1", "new/g": "1"})
	a.Append("a.log", "1\n")
	a.Remove("gone")
	a.Process.Stop()
	clone := rig.NewNode(t, site.Dir, "c", site.Address)
	rig.Folder{T: t, Dir: site.Dir}.Shell(`cp -a a-cache backup; cp -a a-cache c-cache`)

	a.Mount()
	rig.Converge(t, a, b)
	b.Write("gone", "back")
	b.Append("a.log", "2\n")
	b.Sync()
	a.Process.Stop()
	rig.Folder{T: t, Dir: site.Dir}.Shell(`rm -r a-cache; mv backup a-cache`)
	a.Link.Cut()
	a.Mount()
	a.WriteAll(rig.Files{"f": "2", "new/from-a": "a"})
	clone.Mount()
	clone.Write("new/from-c", "c")
	rig.Converge(t, a, clone, b)
	b.WantTree(rig.Files{"f": "2", "a.log": "0\n1\n2\n", "gone": "back", "new/g": "1", "new/from-a": "a", "new/from-c": "c"})
	wantConflicts(t, b)
}

func TestSilentLink(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"cached": "bytes"})
	b.WriteAll(rig.Files{"first": "miss", "second": "miss"})
	b.Sync()
	a.Sync()
	a.Link.Silence()
	missed := make(chan error, 1)
	go func() {
		_, err := os.ReadFile(a.Path("first"))
		missed <- err
	}()
	deadline := time.After(rig.Promised(10 * time.Second))
	a.Write("d/new", "written")
	a.Rename("d", "e")
	want(t, "a cached file", a.Read("cached"), "bytes")
	want(t, "the other calls waited for the miss", len(missed), 0)
	select {
	case err := <-missed:
		wantError(t, "the miss", err, syscall.ETIMEDOUT)
	case <-deadline:
		t.Fatal("a miss is still waiting")
	}
	a.AwaitState(control.Disconnected)
	// A second wait for the link would take at least as long as a dial does.
	started := time.Now()
	_, err := os.ReadFile(a.Path("second"))
	wantError(t, "a later miss", err, syscall.ETIMEDOUT)
	want(t, "it failed at once", time.Since(started) < 3*time.Second, true)
	a.Link.Restore()
	b.AwaitTree(rig.Files{"cached": "bytes", "first": "miss", "second": "miss", "e/new": "written"})
}

func TestStaleCopyServesWhileTheLinkIsSilent(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"open": "one\n", "log": "one\n"}, append(flags, "--disconnect-after", "10m")...)
		a, b := nodes[0], nodes[1]
		a.Open("open", os.O_RDONLY)
		b.WriteAll(rig.Files{"open": "rewritten\n", "log": "one\nand a second\n"})
		b.Sync()
		a.Sync()
		a.Link.Silence()
		a.Append("log", "three\n")
		a.WantTree(rig.Files{"open": "one\n", "log": "one\nthree\n"})
		want(t, "the link had not been given up", a.Status().State, control.Connected)
	})
}

func TestFullVolume(t *testing.T) {
	t.Parallel()
	old := rig.Files{"old1": rig.Noise(1, 400<<10), "old2": rig.Noise(2, 400<<10)}
	a, b := rig.TwoNodes(t, old, "capacity=1Mi", "ordering=Independent")
	a.Disconnect()
	large := rig.Noise(3, 900<<10)
	a.Save("d/large", large)
	a.Write("d/small", "fits")
	a.Remove("old1")
	a.Reconnect()
	b.AwaitTree(rig.Files{"old2": old["old2"], "d/small": "fits"})
	a.AwaitStatus(func(s control.Status) bool { return s.HeldFiles == 1 && s.PendingBytes == 900<<10 })
	rig.WantRefusal(t, rig.Command("sync", a.Dir, "--timeout", "200ms"), `"d/large"`, "the volume is full")
	want(t, "the file is kept", a.Read("d/large") == large, true)
	b.Remove("old2")
	b.AwaitTree(rig.Files{"d/large": large, "d/small": "fits"})
}

func TestFilesThatFitOnlyOneAtATimeAreRefusedByVice(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"second": "old"}, "capacity=1Mi")
	a.Disconnect()
	files := rig.Files{"first": rig.Noise(1, 600<<10), "second": "old"}
	a.Write("first", files["first"])
	a.Save("second", rig.Noise(2, 600<<10))
	a.Reconnect()
	a.AwaitStatus(func(s control.Status) bool { return s.HeldFiles == 1 })
	b.Sync()
	b.WantTree(files)
}

// BenchmarkWriteUntilVisible times a small write until another node reads it.
func BenchmarkWriteUntilVisible(b *testing.B) {
	writer, reader := rig.TwoNodes(b, rig.Files{"f": ""})
	for i := 0; b.Loop(); i++ {
		writer.Write("f", fmt.Sprint(i))
		for reader.Read("f") != fmt.Sprint(i) {
			time.Sleep(time.Millisecond)
		}
	}
}
