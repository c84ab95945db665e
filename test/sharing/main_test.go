package sharing

import (
	"flag"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "4") // the tests mostly wait for other processes
	rig.Main(m)
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %.300v, want %.300v", what, got, wanted)
	}
}

// converge syncs the nodes, and checks that they end with one tree and no conflict.
func converge(t *testing.T, nodes ...*rig.Node) {
	t.Helper()
	rig.Converge(t, nodes...)
	if all := nodes[0].Conflicts(); len(all) > 0 {
		t.Fatalf("there are %d conflicts, and the first is %+v", len(all), all[0])
	}
}
