package scenario

import (
	"errors"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// bothWays runs a test with passthrough, and with the page cache.
func bothWays(t *testing.T, test func(t *testing.T, flags ...string)) {
	t.Parallel()
	t.Run("passthrough", func(t *testing.T) {
		t.Parallel()
		rig.NeedRoot(t)
		test(t)
	})
	t.Run("page cache", func(t *testing.T) {
		t.Parallel()
		test(t, "--no-passthrough")
	})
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
