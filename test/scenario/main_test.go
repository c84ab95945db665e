package scenario

import (
	"errors"
	"flag"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestMain(m *testing.M) {
	// At any moment, about one test only waits for a timer.
	_ = flag.Set("test.parallel", strconv.Itoa(runtime.GOMAXPROCS(0)+1)) // the flag exists
	rig.Main(m)
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %.200v, want %.200v", what, got, wanted)
	}
}

func wantError(t *testing.T, what string, err, wanted error) {
	t.Helper()
	if !errors.Is(err, wanted) {
		t.Errorf("%s: got %v, want %v", what, err, wanted)
	}
}

// wantIn lets a space in a part stand for any run of white space.
func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	folded := strings.Join(strings.Fields(text), " ")
	for _, part := range parts {
		if !strings.Contains(text, part) && !strings.Contains(folded, part) {
			t.Errorf("want %q in:\n%s", part, text)
		}
	}
}

func until(t *testing.T, what string, done func() bool) {
	t.Helper()
	rig.Eventually(t, func() error {
		if !done() {
			return errors.New("still waiting until " + what)
		}
		return nil
	})
}

// smallDisk gives a node that has yet to start 100 MiB of ext4 for its cache.
func smallDisk(t *testing.T, site *rig.Site, node string) rig.Folder {
	t.Helper()
	rig.NeedRoot(t)
	beside := rig.Folder{T: t, Dir: site.Dir}
	disk := rig.Folder{T: t, Dir: beside.Path(node + "-cache")}
	beside.Shell(`truncate -s 100M disk; mkfs.ext4 -q -m 0 disk; mkdir "$1"; mount -o loop disk "$1"`, disk.Dir)
	t.Cleanup(func() { rig.Eventually(t, func() error { return syscall.Unmount(disk.Dir, 0) }) })
	return disk
}

// wantConflicts checks the kinds of the conflicts that a node lists, oldest first.
func wantConflicts(t *testing.T, n *rig.Node, kinds ...protocol.ConflictKind) {
	t.Helper()
	all := n.Conflicts()
	same := len(all) == len(kinds)
	for i := 0; same && i < len(all); i++ {
		same = all[i].Kind == kinds[i]
	}
	if !same {
		t.Errorf("node %s lists the conflicts %+v, want %v", n.Name, all, kinds)
	}
}
