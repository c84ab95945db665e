package sharing

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

var (
	histories = flag.Int("history.count", 2, "the number of random histories")
	firstSeed = flag.Uint64("history.seed", 1, "the seed of the first; the others count on from it")
)

// step is one system call, or the open, write and close of one file.
type step struct {
	name string
	run  func(dir rig.Folder) error
}

// randomStep draws from so few names that the nodes keep meeting. Its appends are no whole
// lines, since those of several nodes may land in any order.
func randomStep(random *rand.Rand, number int) step {
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	anyDir := func() string { return pick("", "", "d/", "e/") + pick("d", "e") }
	anyFile := func() string { return pick("", "", "d/", "d/", "e/", "d/e/") + pick("f", "g", "h") }
	file, otherFile, dir, otherDir := anyFile(), anyFile(), anyDir(), anyDir()
	text, size, mode := fmt.Sprintf("<%d>", number), random.Int64N(20), os.FileMode(0o700|random.IntN(0o100))
	steps := []step{
		{"write " + file, func(f rig.Folder) error { return write(f.Path(file), os.O_CREATE|os.O_TRUNC, text) }},
		{"create " + file, func(f rig.Folder) error { return write(f.Path(file), os.O_CREATE|os.O_EXCL, text) }},
		{"append to " + file, func(f rig.Folder) error { return write(f.Path(file), os.O_CREATE|os.O_APPEND, text) }},
		{"overwrite " + file, func(f rig.Folder) error { return overwrite(f.Path(file), text, size) }},
		{"truncate " + file, func(f rig.Folder) error { return os.Truncate(f.Path(file), size) }},
		{"chmod " + file, func(f rig.Folder) error { return os.Chmod(f.Path(file), mode) }},
		{"unlink " + file, func(f rig.Folder) error { return syscall.Unlink(f.Path(file)) }},
		{"symlink " + file, func(f rig.Folder) error { return os.Symlink("missing/"+text, f.Path(file)) }},
		{"link " + file + " " + otherFile, func(f rig.Folder) error { return os.Link(f.Path(file), f.Path(otherFile)) }},
		{"rename " + file + " " + otherFile, func(f rig.Folder) error { return syscall.Rename(f.Path(file), f.Path(otherFile)) }},
		{"mkdir " + dir, func(f rig.Folder) error { return os.Mkdir(f.Path(dir), 0o755) }},
		{"rmdir " + dir, func(f rig.Folder) error { return syscall.Rmdir(f.Path(dir)) }},
		{"chmod " + dir, func(f rig.Folder) error { return os.Chmod(f.Path(dir), mode) }},
		{"rename " + dir + " " + otherDir, func(f rig.Folder) error { return syscall.Rename(f.Path(dir), f.Path(otherDir)) }},
	}
	s := steps[random.IntN(len(steps))]
	// The kernel answers a rename of a name to itself from its cache. That is a read, which may be behind.
	if s.name == "rename "+file+" "+file || s.name == "rename "+dir+" "+dir {
		return step{"nothing", func(rig.Folder) error { return nil }}
	}
	return s
}

// isAboutAName reports whether a node may have failed a call for not having seen a name come or go.
func isAboutAName(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return slices.Contains([]syscall.Errno{syscall.ENOENT, syscall.EEXIST, syscall.ENOTEMPTY}, errno)
}

func TestRandomHistoriesEndAsOnOneDisk(t *testing.T) {
	t.Parallel()
	seeds := []uint64{1037, 1059} // in each, a directory that has just been moved is replaced
	for i := range uint64(*histories) {
		seeds = append(seeds, *firstSeed+i)
	}
	for _, seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			playHistory(t, rand.New(rand.NewPCG(seed, 0)))
		})
	}
}

// playHistory lets a step succeed on its node only if it does in a local directory. A node
// that fails it because it is behind on a name must soon do better, with no sync.
func playHistory(t *testing.T, random *rand.Rand) {
	const steps = 300
	files := rig.Files{"f": "old", "d/f": "old", "e/": ""}
	nodes, local := rig.NewSite(t).Nodes(3, files), rig.Folder{T: t, Dir: t.TempDir()}
	local.WriteAll(files)
	var history strings.Builder
	defer func() {
		if t.Failed() {
			t.Logf("the history:\n%s", &history)
		}
	}()
	for number := range steps {
		n, s := nodes[random.IntN(len(nodes))], randomStep(random, number)
		refusal := s.run(local)
		fmt.Fprintf(&history, "%d, on %s: %s (succeeds: %t)\n", number, n.Name, s.name, refusal == nil)
		if refusal != nil {
			if s.run(n.Folder) == nil {
				t.Fatalf("step %d, %s, has succeeded on node %s, where one disk says: %v", number, s.name, n.Name, refusal)
			}
			continue
		}
		rig.Within(t, rig.Promised(2*time.Second), func() error {
			err := s.run(n.Folder)
			if err != nil && !isAboutAName(err) {
				t.Fatalf("step %d, on node %s: %v", number, n.Name, err)
			}
			return err
		})
	}
	wantAsLocal(t, local, nodes...)
}
