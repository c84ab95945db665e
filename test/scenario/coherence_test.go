package scenario

import (
	"archive/tar"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

func awaitCallback(n *rig.Node, kind coherence.Callback) {
	n.AwaitStatus(func(s control.Status) bool { return s.Callback == kind && s.State == control.Connected })
}

// The reader caches mine/ and has never listed theirs/, where the writer is busy.
func TestCallbacksOnABusyVolume(t *testing.T) {
	t.Parallel()
	for mode, kinds := range map[string][2]coherence.Callback{
		"VolumeCallbacks": {coherence.VolumeCallback, coherence.VolumeCallback},
		"FileCallbacks":   {coherence.FileCallbacks, coherence.FileCallbacks},
		"Auto":            {coherence.VolumeCallback, coherence.FileCallbacks},
	} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			site := rig.NewSite(t, "coherence="+mode)
			writer := site.Nodes(1, rig.Files{"mine/f": "0", "theirs/busy/": "", "later/f": "0"})[0]
			reader := site.Node("reader")
			mine := rig.Folder{T: t, Dir: reader.Path("mine")}
			mine.WantTree(rig.Files{"f": "0"})
			churn := func(round int) {
				writer.Disconnect() // or else the number of commits, each with its notice, is a matter of speed
				// Random names keep the news from being compressed to nothing.
				for name := range slices.Chunk([]byte(rig.Noise(uint64(round), 300*16)), 16) {
					writer.Write(fmt.Sprintf("theirs/busy/%x", name), "")
				}
				writer.Reconnect()
				writer.Sync()
				stamp := writer.Status().Stamp
				reader.AwaitStatus(func(s control.Status) bool { return s.Stamp >= stamp })
			}
			awaitCallback(reader, kinds[0])
			churn(1)
			awaitCallback(reader, kinds[1])
			bytes := reader.Link.Cost(func() { churn(2) })
			want(t, fmt.Sprint("the reader was told of all that, in ", bytes, " bytes"), bytes > 2000, kinds[1] == coherence.VolumeCallback)
			want(t, "the callback after that", reader.Status().Callback, kinds[1])

			// What it has cached stays coherent, also what it caches from now on.
			writer.Shell("echo 1 >mine/f; echo 1 >mine/new")
			mine.AwaitTree(rig.Files{"f": "1\n", "new": "1\n"})
			writer.Shell("mv mine/f theirs/busy/")
			mine.AwaitTree(rig.Files{"new": "1\n"})
			later := rig.Folder{T: t, Dir: reader.Path("later")}
			later.WantTree(rig.Files{"f": "0"})
			writer.Write("later/f", "1")
			later.AwaitTree(rig.Files{"f": "1"})
		})
	}
}

func TestCachedReadsCostNothingUnlessTheVolumeValidates(t *testing.T) {
	t.Parallel()
	for mode, validates := range map[string]bool{"Auto": false, "ValidateOnOpen": true} {
		a, _ := rig.TwoNodes(t, rig.Files{"f": "bytes"}, "coherence="+mode)
		bytes := a.Link.Cost(func() {
			for range 100 {
				a.Read("f")
			}
		})
		want(t, fmt.Sprint(mode, " asked Vice, in ", bytes, " bytes"), bytes > 5000, validates)
		want(t, mode+" holds no callback", a.Status().Callback == coherence.NoCallback, validates)
		a.Link.Cut()
		want(t, mode+" offline", a.Read("f"), "bytes")
	}
}

// Nothing here waits or syncs.
func TestCloseToOpenConsistency(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t, "coherence=ValidateOnOpen", "writeMode=WriteThrough").Nodes(2, rig.Files{"d/f": "", "d/saved": ""}, flags...)
		for i := range 20 {
			writer, reader := nodes[i%2], nodes[1-i%2]
			text, name := strings.Repeat(fmt.Sprint(i), 1+i%3), fmt.Sprint("d/", i)
			_, err := os.Stat(reader.Path(name))
			wantError(t, "a name that is yet to come", err, syscall.ENOENT)
			writer.Write("d/f", text)
			want(t, "a written file", reader.Read("d/f"), text)
			writer.Save("d/saved", text)
			writer.Mkdir(name)
			reader.WantTree(rig.Files{"d/f": text, "d/saved": text, name + "/": ""})
			writer.Remove(name)
			_, err = os.Stat(reader.Path(name))
			wantError(t, "a name that has gone", err, syscall.ENOENT)
		}
		wantConflicts(t, nodes[0])
	})
}

func TestWriteThroughWaitsForTheCommitWhileItCan(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t, "writeMode=WriteThrough", "capacity=1Mi")
	a := site.Node("a", "--disconnect-after", "10m")
	draft := a.Open("dir-draft", os.O_WRONLY|os.O_CREATE)
	log := a.Open("log", os.O_WRONLY|os.O_CREATE)
	a.Sync()
	for name, call := range map[string]func() error{
		"close":   func() error { return os.WriteFile(a.Path("f"), []byte("bytes"), 0o644) },
		"fsync":   func() error { _, err := log.WriteString("line"); return errors.Join(err, log.Sync()) },
		"mkdir":   func() error { return os.Mkdir(a.Path("d"), 0o755) },
		"symlink": func() error { return os.Symlink("f", a.Path("s")) },
		"link":    func() error { return errors.Join(os.Link(a.Path("log"), a.Path("twin")), os.Remove(a.Path("twin"))) },
		"rename": func() error {
			_, err := draft.WriteString("half")
			return errors.Join(err, os.Rename(a.Path("dir-draft"), a.Path("moved")))
		},
	} {
		// While replies are held back, a call that returns has not waited for one.
		a.Link.LoseRepliesAfter(func([]byte) bool { return true })
		done, sent := make(chan error, 1), a.Link.Up.Load()
		go func() { done <- call() }()
		until(t, "the node calls Vice", func() bool { return a.Link.Up.Load() > sent+100 })
		want(t, name+" has returned before the commit", len(done), 0)
		a.Link.Restore()
		rig.Check(t, <-done)
		want(t, "records unsent after "+name, a.Status().PendingRecords, 0)
	}

	a.Disconnect()
	a.Write("too-large", rig.Noise(1, 2<<20))
	a.Reconnect()
	a.Mkdir("behind-it")
	want(t, "files held back", a.Status().HeldFiles, 1)
	a.Remove("too-large")

	b := site.Node("b", "--disconnect-after", "3s")
	b.Link.Silence()
	done := make(chan error, 1)
	go func() { done <- os.WriteFile(b.Path("offline"), []byte("written"), 0o644) }()
	select {
	case err := <-done:
		rig.Check(t, err)
	case <-time.After(rig.Promised(6 * time.Second)):
		t.Fatal("the write is still waiting")
	}
	b.Reconnect()
	b.Sync()
	a.Sync()
	want(t, "the offline write", a.Read("offline"), "written")
}

func TestSilenceIsNoticedWithinTheBound(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	quick, usual := site.Node("quick", "--disconnect-after", "2s"), site.Node("usual")
	// The first to lose its link is the last to notice.
	usual.Sync()
	usual.Link.Silence()
	quick.Link.Silence()
	began := time.Now()
	quick.AwaitState(control.Disconnected)
	first := time.Since(began)
	usual.AwaitState(control.Disconnected)
	if second := time.Since(began); first > rig.Promised(3*time.Second) || second > rig.Promised(12*time.Second) || second < first+time.Second {
		t.Errorf("the nodes noticed after %s and %s", first, second)
	}
}

func TestAbsentNodeDoesNotDelayAWriter(t *testing.T) {
	t.Parallel()
	nodes := rig.NewSite(t, "writeMode=WriteThrough").Nodes(2, rig.Files{"f": "0"})
	writer, absent := nodes[0], nodes[1]
	absent.Link.Silence()
	for i := range 20 {
		writer.Write("f", fmt.Sprint(i))
	}
	want(t, "records unsent", writer.Status().PendingRecords, 0)
	absent.Link.Restore()
	absent.AwaitTree(rig.Files{"f": "19"})
}

func TestPushFetchesWithoutARead(t *testing.T) {
	t.Parallel()
	fresh := rig.Files{"written": rig.Noise(1, 100<<10), "saved": rig.Noise(2, 100<<10)}
	old := rig.Files{"written": "old", "saved": "old"}
	for mode, offline := range map[string]rig.Files{"Push": fresh, "Invalidate": old} {
		a, b := rig.TwoNodes(t, old, "onUpdate="+mode)
		b.Write("written", fresh["written"])
		b.Save("saved", fresh["saved"])
		b.Write("uncached", rig.Noise(3, 100<<10))
		b.Sync()
		a.Sync()
		if mode == "Push" {
			a.AwaitStatus(func(s control.Status) bool { return s.CacheBytes == 200<<10 })
		}
		a.Disconnect()
		for name, contents := range offline {
			want(t, mode+" has the expected version of "+name, a.Read(name) == contents, true)
		}
		_, err := os.ReadFile(a.Path("uncached"))
		wantError(t, mode+" reading a file that it never cached", err, syscall.ETIMEDOUT)
	}
}

func TestReaderFollowsAGrowingFile(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"log": ""}, flags...)
		a, b := nodes[0], nodes[1]
		tail := a.Open("log", os.O_RDONLY)
		for i, size := range []int{5, 7, 300 << 10, 3, 9 << 20} {
			added, read := rig.Noise(uint64(i), size), ""
			b.Append("log", added)
			until(t, "the reader has what was added", func() bool {
				more, err := io.ReadAll(tail)
				rig.Check(t, err)
				read += string(more)
				return len(read) >= len(added)
			})
			want(t, "it read the right bytes", read == added, true)
		}
		info, err := tail.Stat()
		rig.Check(t, err)
		want(t, "its size", info.Size(), a.Stat("log").Size())
	})
}

var cachedFiles = flag.Int("cached-files", 10_000, "how many files TestReconnectionWithALargeCache caches, from 10,000 up")

func TestReconnectionWithALargeCache(t *testing.T) {
	t.Parallel()
	const dirs = 100
	files := *cachedFiles / dirs
	site := rig.NewSite(t)
	name := filepath.Join(t.TempDir(), "files.tar")
	file, err := os.Create(name)
	rig.Check(t, err)
	archive := tar.NewWriter(file)
	for i := range dirs * files {
		rig.Check(t, archive.WriteHeader(&tar.Header{Name: fmt.Sprint(i/files, "/", i%files), Mode: 0o644, Typeflag: tar.TypeReg}))
	}
	rig.Check(t, errors.Join(archive.Close(), file.Close()))
	site.Volume("import", rig.VolumeName, name)
	a, b := site.Node("a"), site.Node("b")
	want(t, "the files", a.Shell("find . -type f | wc -l"), fmt.Sprintln(dirs*files))

	reconnect := func(meanwhile func()) int64 {
		a.Link.Cut()
		a.AwaitState(control.Disconnected)
		meanwhile()
		return a.Link.Cost(func() {
			a.Link.Restore()
			a.AwaitState(control.Connected)
		})
	}
	if bytes := reconnect(func() {}); bytes >= 20_000 {
		t.Errorf("with no change, reconnecting took %d bytes", bytes)
	}
	if bytes := reconnect(func() { b.Shell("cd 7; seq 0 99 | xargs chmod 600"); b.Sync() }); bytes >= 20_000+100*200 {
		t.Errorf("with 100 changes, reconnecting took %d bytes", bytes)
	}
	a.Link.Cut()
	rig.Eventually(t, func() error { // Venus has it, and the kernel hears a moment later
		if mode := a.Stat("7/99").Mode(); mode != 0o600 {
			return fmt.Errorf("a changed mode is still %v", mode)
		}
		return nil
	})
}

// The reader fills the kernel's caches all the while that they are being invalidated.
func TestInvalidationsRacingLookupsLeaveNothingStale(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t, "writeMode=WriteThrough").Nodes(2, rig.Files{"d/": ""}, flags...)
		writer, reader := nodes[0], nodes[1]
		var (
			reading sync.WaitGroup
			done    atomic.Bool
		)
		defer reading.Wait()
		defer done.Store(true)
		for range 2 {
			reading.Go(func() {
				for !done.Load() {
					_, _ = os.ReadDir(reader.Path("d"))
					for _, name := range []string{"d/0", "d/1", "d/2"} {
						_, _ = os.ReadFile(reader.Path(name))
					}
				}
			})
		}
		for i := range 12 {
			now, gone := fmt.Sprint("d/", i%3), fmt.Sprint("d/", (i+2)%3)
			text := strings.Repeat("x", i+1)
			writer.Write(now, "first")
			writer.Write(now, text)
			rig.Check(t, os.RemoveAll(writer.Path(gone)))
			reader.Sync()
			reader.WantTree(rig.Files{now: text})
			want(t, "the size", reader.Stat(now).Size(), int64(len(text)))
			_, err := os.Stat(reader.Path(gone))
			wantError(t, "a name that has gone", err, syscall.ENOENT)
		}
	})
}
