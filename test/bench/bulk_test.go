package bench

import (
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

var bulkSize = flag.Int("bulk", 1<<30, "the bytes that BenchmarkBulk moves")

// BenchmarkBulk times a large file from its first write until a server has it on its
// disk, and then its reading by a client that has never seen it. Both have one copy.
func BenchmarkBulk(b *testing.B) {
	var uploads, reads [2][]time.Duration
	for round := range *rounds {
		// Each round starts afresh, and gives its disk back.
		b.Run(fmt.Sprint(round), func(b *testing.B) {
			site, moose := rig.NewSite(b), newMoose(b)
			writer, data := directNode(b, site, "writer"), []byte(rig.Noise(uint64(round), *bulkSize))
			for i, pair := range [][2]system{
				{{Folder: writer.Folder, finish: writer.Sync}, {Folder: directNode(b, site, "reader").Folder}},
				{moose.mount(), moose.mount()},
			} {
				from, to := pair[0], pair[1]
				uploads[i] = append(uploads[i], timed(func() {
					writeBig(from.Folder, "big", data)
					from.settle()
					unix.Sync()
				}))
				rig.Eventually(b, func() error {
					_, err := os.Stat(to.Path("big"))
					return err
				})
				reads[i] = append(reads[i], timed(func() { readBig(to.Folder, "big", int64(len(data))) }))
				unix.Sync()
			}
		})
	}
	if b.Failed() {
		return
	}
	size := humanize.IBytes(uint64(*bulkSize))
	against(b, "upload of "+size+" on loopback", 1, median(uploads[0]), "MooseFS", median(uploads[1]))
	against(b, "cold read of it", 1, median(reads[0]), "MooseFS", median(reads[1]))
}
