package bench

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	roundTrip = 100 * time.Millisecond
	rate      = 20 * rig.Mbit
)

func shapedRsync(b *testing.B) *rig.Rsync {
	b.Helper()
	rsync := rig.NewRsync(b)
	rsync.Link.Shape(roundTrip, rate)
	return rsync
}

// Both start with the files on their own disk and end when the far side has them.
func BenchmarkReintegrateSources(b *testing.B) {
	files := rig.Sources(b, sourceFiles)
	local := rig.Folder{T: b, Dir: b.TempDir()}
	local.WriteAll(files)
	compare(b, "reintegrate 3,500 files at 100 ms and 20 Mbit/s", 1, contender{"coda", func() func() {
		n := rig.NewSite(b).ShapedNode("a", roundTrip, rate)
		n.Disconnect()
		n.WriteAll(files)
		flush(n)
		return func() { n.Reconnect(); n.Sync() }
	}}, contender{"rsync", func() func() {
		rsync := shapedRsync(b)
		return func() { rsync.Push(local.Dir) }
	}})
}

// flush puts a node's unsent changes on its disk, where they are a few seconds after they are made.
func flush(n *rig.Node) {
	n.T.Helper()
	root := n.Open(".", os.O_RDONLY)
	rig.Check(n.T, root.Sync())
	rig.Check(n.T, root.Close())
}

// coldNodes returns a way to make nodes that have cached nothing of files.
func coldNodes(b *testing.B, files rig.Files) func() *rig.Node {
	b.Helper()
	site, count := rig.NewSite(b), 0
	writer := site.Node("writer")
	writer.WriteAll(files)
	writer.Sync()
	writer.Process.Stop()
	return func() *rig.Node {
		count++
		return site.ShapedNode(fmt.Sprint("n", count), roundTrip, rate)
	}
}

func rsyncPull(b *testing.B, files rig.Files) contender {
	b.Helper()
	rsync := shapedRsync(b)
	rsync.WriteAll(files)
	return contender{"rsync", func() func() {
		dir := b.TempDir()
		return func() { rsync.Pull(dir) }
	}}
}

func BenchmarkHoardSources(b *testing.B) {
	files := rig.Sources(b, sourceFiles)
	cold := coldNodes(b, files)
	compare(b, "hoard them there", 1, contender{"coda", func() func() {
		n := cold()
		return func() {
			rig.Coda(b, "hoard", "add", n.Dir)
			rig.Coda(b, "hoard", "walk", n.Dir)
		}
	}}, rsyncPull(b, files))
}

func BenchmarkColdGrep(b *testing.B) {
	files := rig.Sources(b, sourceFiles)
	cold := coldNodes(b, files)
	compare(b, "`grep -r` over them there, cold and with no hoard", 3, contender{"coda", func() func() {
		n := cold()
		return func() {
			if counts := n.Shell("grep -rc deadlock ."); strings.Count(counts, "\n") != sourceFiles {
				b.Fatal("grep has not seen every file")
			}
		}
	}}, rsyncPull(b, files))
}

func BenchmarkFirstByte(b *testing.B) {
	data := rig.Noise(1, 256<<20)
	cold := coldNodes(b, rig.Files{"f": data})
	times := medians(contender{"coda", func() func() {
		n := cold()
		return func() {
			first := make([]byte, 1)
			if _, err := n.Open("f", os.O_RDONLY).Read(first); err != nil || first[0] != data[0] {
				b.Fatalf("the first byte is %q: %v", first, err)
			}
			n.Link.Cut() // so that it does not go on into the next run
		}
	}})
	figure(b, "the first byte of an uncached 256 MiB there", times[0].Seconds(), 1, " s")
}
