package uplink

import (
	"flag"
	"os"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var full = flag.Bool("full", false, "use the sizes of docs/performance.md")

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "8") // the tests mostly wait for slow links
	rig.Main(m)
}

// sized returns the value for this run.
func sized[T any](quick, whole T) T {
	if *full {
		return whole
	}
	return quick
}

// wantAtMost checks a figure, and prints it.
func wantAtMost(t *testing.T, what string, got, bound int64) {
	t.Helper()
	if t.Logf("%s: %d bytes, of at most %d", what, got, bound); got > bound {
		t.Errorf("%s: too much", what)
	}
}

// hoard has a node cache all of its volume.
func hoard(n *rig.Node) {
	n.T.Helper()
	rig.Coda(n.T, "hoard", "add", n.Dir)
	rig.Coda(n.T, "hoard", "walk", n.Dir)
}

// writeAt changes a file in place.
func writeAt(n *rig.Node, name, text string, offset int64) {
	n.T.Helper()
	file := n.Open(name, os.O_WRONLY|os.O_CREATE)
	_, err := file.WriteAt([]byte(text), offset)
	rig.Check(n.T, err)
	rig.Check(n.T, file.Close())
}

func wantFile(n *rig.Node, name, want string) {
	n.T.Helper()
	if got := n.Read(name); got != want {
		n.T.Errorf("on node %s, %s has other bytes: %d of them, want %d", n.Name, name, len(got), len(want))
	}
}
