package uplink

import (
	"flag"
	"fmt"
	"os"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "8") // the tests mostly wait for slow links
	rig.Main(m)
}

// wantAtMost checks a figure, and prints it.
func wantAtMost(t *testing.T, what string, got, bound int64) {
	t.Helper()
	if err := atMost(t, what, got, bound); err != nil {
		t.Error(err)
	}
}

// atBest is for figures that rest on the product's timers, which a busy machine
// makes worse and never better. A fault of the product spoils every try.
func atBest(t *testing.T, try func(t *testing.T) (missed error)) {
	t.Helper()
	var missed error
	for range rig.Sized(5, 1) {
		// Each try is a test of its own, so that its processes end with it.
		if !t.Run("try", func(t *testing.T) { missed = try(t) }) || missed == nil {
			return
		}
		t.Log(missed)
	}
	t.Error("no try has met the target")
}

// atMost prints a figure, and returns an error if it is above bound.
func atMost(t *testing.T, what string, got, bound int64) error {
	t.Helper()
	if t.Logf("%s: %d bytes, of at most %d", what, got, bound); got > bound {
		return fmt.Errorf("%s: too much", what)
	}
	return nil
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
