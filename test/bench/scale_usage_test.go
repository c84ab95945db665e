package bench

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

// note reports a value that has no target. A failed benchmark prints no metrics, so
// it is then logged.
func note(b *testing.B, value float64, unit string) {
	b.Helper()
	b.ReportMetric(value, unit)
	b.Cleanup(func() {
		if b.Failed() {
			b.Logf("%.4g %s", value, unit)
		}
	})
}

// memory is what a process has resident, in MiB.
type memory struct {
	now, peak float64
	// program is the part of now that is pages of its executable. It shares them with
	// the page cache, and the kernel may take them at any time.
	program float64
}

func resident(b *testing.B, pid int) memory {
	b.Helper()
	m, err := readMemory(pid)
	rig.Check(b, err)
	return m
}

func readMemory(pid int) (m memory, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	for name, value := range map[string]*float64{"VmRSS:": &m.now, "VmHWM:": &m.peak, "RssFile:": &m.program} {
		if _, rest, _ := strings.Cut(string(status), name); err == nil {
			_, err = fmt.Sscan(rest, value)
			*value /= 1024
		}
	}
	return m, err
}

// watchGrowth returns a function that tells the most memory that a process has added
// since, in MiB. The peak alone would hide that behind pages of its executable that it loses.
func watchGrowth(b *testing.B, pid int) (added func() float64) {
	b.Helper()
	before, stop, most := resident(b, pid), make(chan struct{}), make(chan float64, 1)
	go func() {
		own := 0.0
		for ticks := time.Tick(20 * time.Millisecond); ; {
			if m, err := readMemory(pid); err == nil {
				own = max(own, m.now-m.program)
			}
			select {
			case <-ticks:
			case <-stop:
				most <- own
				return
			}
		}
	}()
	return func() float64 {
		close(stop)
		return max(<-most-(before.now-before.program), resident(b, pid).peak-before.now)
	}
}

// busyFor returns the processor time that a process has used.
func busyFor(b *testing.B, pid int) time.Duration {
	b.Helper()
	var used unix.Timespec
	rig.Check(b, unix.ClockGettime(int32(^pid<<3|2), &used)) // as clock_getcpuclockid(3) numbers it
	return time.Duration(used.Nano())
}

// stored adds up the lengths of a store's tables, whose files come and go meanwhile.
func stored(dir string) (bytes float64) {
	_ = filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && filepath.Ext(path) == ".sst" {
			bytes += float64(info.Size())
		}
		return nil
	})
	return bytes
}

// scratchDisk returns an ext4 for the caches of so many small files, on a loop device.
// It goes at once, where deleting them would take longer than the benchmark. It
// passes no flush on to the real disk, so it is no place to time a sync.
func scratchDisk(b *testing.B, files int) (dir string) {
	b.Helper()
	rig.NeedRoot(b)
	images := rig.Folder{T: b, Dir: b.TempDir()}
	dir = images.Path("mounted")
	images.Shell(`truncate -s "$1" image; mkfs.ext4 -q -N "$2" image; mkdir mounted; mount -o loop,nobarrier,noinit_itable image mounted`,
		fmt.Sprint(2<<30+files*8<<10), fmt.Sprint(2*files))
	b.Cleanup(func() { rig.Check(b, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

// patiently runs a command on a node's mount that may take longer than rig.Patience.
func patiently(n *rig.Node, args ...string) {
	n.T.Helper()
	rig.Coda(n.T, append(args, n.Dir, "--timeout", "20m")...)
}
