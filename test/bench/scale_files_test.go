package bench

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/test/rig"
)

var cachedFiles = flag.Int("cached-files", 1_000_000, "files in BenchmarkScaleFiles's cache, a multiple of 10,000")

const (
	filesPerDir = 1000
	// idleFor is how long Venus is left alone before it counts as idle.
	idleFor = 30 * time.Second
)

func BenchmarkScaleFiles(b *testing.B) {
	for b.Loop() {
		count := *cachedFiles
		what := humanize.Comma(int64(count)) + " cached files: "
		site := rig.NewSite(b)
		disk, link := scratchDisk(b, count*11/10), rig.NewLink(b, site.Address)
		n, tenth := rig.NewNode(b, disk, "all", site.Address), rig.NewNode(b, disk, "tenth", link.Address)
		venus := func() memory { return resident(b, n.Status().VenusPid) }

		// The node to compare with sees the volume only at a tenth of its size.
		plant(b, site, 0, count/10)
		tenth.Mount()
		idleFigures(b, "an empty cache: ", resident(b, tenth.Status().VenusPid))
		hoardAll(b, tenth, count/10)
		link.Cut()
		tenth.Process.Stop()
		started := time.Now()
		plant(b, site, count/10, count)
		note(b, float64(count-count/10)/time.Since(started).Seconds(), "committed-files/s")
		n.Mount()
		started = time.Now()
		hoardAll(b, n, count)
		note(b, busyFor(b, n.Status().VenusPid).Seconds(), "venus-cpu-s")
		note(b, busyFor(b, site.Vice.Pid()).Seconds(), "vice-cpu-s")
		note(b, float64(count)/time.Since(started).Seconds(), "hoarded-files/s")

		awaitCalm(b, n.Status().VenusPid)
		time.Sleep(idleFor)
		idleFigures(b, what, venus())
		note(b, resident(b, site.Vice.Pid()).peak, "vice-MiB")
		note(b, stored(n.Cache)/float64(count), "venus-B/file")
		note(b, stored(filepath.Join(site.Dir, "vice"))/float64(count), "vice-B/file")

		peak := venus().peak
		n.Process.Stop()
		figure(b, what+"serving again after a stop", timeToServe(n, "1", n.Mount), 2, " s")

		tenth.Mount()
		compareCosts(b, what, [2]*rig.Node{tenth, n}, [2]int{count / 10, count})
		peak = max(peak, venus().peak)
		figure(b, what+"serving again after kill -9", timeToServe(n, "2", n.KillVenus), 2, " s")
		awaitCalm(b, n.Status().VenusPid)
		figure(b, what+"Venus at its peak", max(peak, venus().peak), 256, " MiB")
	}
}

func idleFigures(b *testing.B, what string, venus memory) {
	b.Helper()
	figure(b, what+"idle Venus", venus.now, 64, " MiB")
	figure(b, what+"idle Venus, less its executable's pages", venus.now-venus.program, 64, " MiB")
}

// plant commits the files with the numbers from one up to another, through the protocol.
func plant(b *testing.B, site *rig.Site, from, to int) {
	b.Helper()
	const senders = 2 // one uploads while the other commits
	client, volume := rig.Dial(b, rig.VolumeName, site.Address)
	var sending errgroup.Group
	for sender := range senders {
		sending.Go(func() (err error) {
			mint := tree.NewMint()
			for dir := from/filesPerDir + sender; dir < to/filesPerDir && err == nil; dir += senders {
				_, err = rig.NewBacklog(mint, "planter", fmt.Sprint(dir), filesPerDir).Send(b.Context(), client, volume.ID)
			}
			return err
		})
	}
	rig.Check(b, sending.Wait())
}

func hoardAll(b *testing.B, n *rig.Node, files int) {
	b.Helper()
	rig.Coda(b, "hoard", "add", n.Dir)
	patiently(n, "hoard", "walk")
	if bytes := n.Status().CacheBytes; bytes < int64(files)*512 {
		b.Fatalf("%d files take only %d bytes of the cache", files, bytes)
	}
}

// timeToServe returns the seconds from the call of restart until a file has been read.
func timeToServe(n *rig.Node, file string, restart func()) float64 {
	n.T.Helper()
	started := time.Now()
	restart()
	rig.Check(n.T, readPlanted(n, "0/"+file))
	return time.Since(started).Seconds()
}

func readPlanted(n *rig.Node, name string) error {
	data, err := os.ReadFile(n.Path(name))
	if err == nil && string(data) != name {
		err = fmt.Errorf("%s holds %q", name, data)
	}
	return err
}

// operations each get the name of a planted file.
var operations = []struct {
	name string
	do   func(n *rig.Node, name string) error
}{
	{"stat", func(n *rig.Node, name string) error { return syscall.Lstat(n.Path(name), new(syscall.Stat_t)) }},
	{"read", readPlanted},
	{"create", func(n *rig.Node, name string) error { return os.WriteFile(n.Path(name+".new"), []byte(name), 0o644) }},
	{"remove", func(n *rig.Node, name string) error { return syscall.Unlink(n.Path(name)) }},
}

// compareCosts has two new mounts do each operation in turns, on files from all over
// their caches that the kernel has not heard of. They are disconnected, so all is cached.
func compareCosts(b *testing.B, what string, nodes [2]*rig.Node, files [2]int) {
	b.Helper()
	var unused [2][]int
	for i, n := range nodes {
		n.Disconnect()
		for dir := range files[i] / filesPerDir {
			n.Stat(fmt.Sprint(dir))
		}
		unused[i] = slices.DeleteFunc(rand.Perm(files[i]), func(number int) bool { return number < 10 }) // timeToServe's
	}
	each := min(2000, len(unused[0])/len(operations))
	for _, operation := range operations {
		var times [2][]time.Duration
		for range each {
			for i, n := range nodes {
				name := fmt.Sprint(unused[i][0]/filesPerDir, "/", unused[i][0]%filesPerDir)
				took := timed(func() { rig.Check(b, operation.do(n, name)) })
				times[i], unused[i] = append(times[i], took), unused[i][1:]
			}
		}
		few, many := median(times[0]), median(times[1])
		note(b, many.Seconds()*1e6, operation.name+"-µs")
		figure(b, what+"median cold "+operation.name+", against a tenth as many", ratio(many, few), 1.2, "×")
	}
}

// awaitCalm returns once a process has used no more than a twentieth of a core for a second.
func awaitCalm(b *testing.B, pid int) {
	b.Helper()
	rig.Eventually(b, func() error {
		before := busyFor(b, pid)
		time.Sleep(time.Second)
		if used := busyFor(b, pid) - before; used > time.Second/20 {
			return fmt.Errorf("process %d is still busy for %s a second", pid, used)
		}
		return nil
	})
}
