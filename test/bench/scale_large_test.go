package bench

import (
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/test/rig"
)

var largeMiB = flag.Int64("large-mib", 10<<10, "size of BenchmarkScaleLargeFile's file; the disk needs room for it twice")

func BenchmarkScaleLargeFile(b *testing.B) {
	size := *largeMiB << 20
	cacheSize := fmt.Sprintf("--cache-size=%dMi", 4**largeMiB)
	for b.Loop() {
		site := rig.NewSite(b)
		written, read := crc32.NewIEEE(), crc32.NewIEEE()
		// pass does work on a new node, whose copy it then deletes.
		pass := func(name string, work func(*rig.Node)) {
			n := rig.NewNode(b, site.Dir, name, site.Address, cacheSize)
			n.Mount()
			addedToVenus, addedToVice := watchGrowth(b, n.Status().VenusPid), watchGrowth(b, site.Vice.Pid())
			started := time.Now()
			work(n)
			note(b, float64(*largeMiB)/time.Since(started).Seconds(), name+"-MiB/s")
			what := fmt.Sprintf("%s of %s: memory added to ", name, humanize.IBytes(uint64(size)))
			figure(b, what+"Venus", addedToVenus(), 64, " MiB")
			figure(b, what+"Vice", addedToVice(), 64, " MiB")
			n.Process.Stop()
			rig.Check(b, os.RemoveAll(n.Cache))
		}
		pass("upload", func(n *rig.Node) {
			file := n.Open("f", os.O_WRONLY|os.O_CREATE)
			_, err := io.CopyBuffer(io.MultiWriter(file, written), io.LimitReader(rand.NewChaCha8([32]byte{}), size), make([]byte, 1<<20))
			rig.Check(b, errors.Join(err, file.Close()))
			patiently(n, "sync")
		})
		site.Vice.Stop() // so that it has no memory left over
		site.StartVice()
		pass("download", func(n *rig.Node) {
			file := n.Open("f", os.O_RDONLY)
			_, err := io.CopyBuffer(read, io.LimitReader(file, size), make([]byte, 1<<20))
			rig.Check(b, errors.Join(err, file.Close()))
		})
		if read.Sum32() != written.Sum32() {
			b.Error("what was read differs from what was written")
		}
	}
}
