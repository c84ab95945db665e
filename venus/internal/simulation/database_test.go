package simulation

import (
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

// run performs ops such as "write a; rename a b", all of which must work.
func (n *node) run(script string) {
	for text := range strings.SplitSeq(script, "; ") {
		words := append(strings.Fields(text), "")
		check(n.world.t, n.try(op{verb: words[0], path: words[1], to: words[2], number: n.world.versions.next()}))
	}
}

func twoNodes(t *rapid.T) (w *world, first, second *node) {
	w = newWorld(t)
	state := w.newVolume("v")
	return w, w.newNode("first", state), w.newNode("second", state)
}

// wantKept checks that the nodes converge on a tree that has a version.
func wantKept(t *rapid.T, version int64, nodes ...*node) {
	if tree, reachable := converge(t, nodes...); !reachable[version] {
		t.Fatalf("version %d is lost from %v", version, tree)
	}
}

// Each history starts from a tree that two nodes share. Then they work apart,
// and the server's side is the first to send.
func TestDatabaseHistoriesEndWithoutConflict(t *testing.T) {
	t.Parallel()
	for name, history := range map[string]struct{ shared, server, local string }{
		"both remove it, and one makes it again": {
			"write db", "remove db", "remove db; write db-wal; write db",
		},
		"both remove the main file, and one makes it again": {
			"write db; write db-wal", "remove db", "remove db; write db",
		},
		"both remove the log, and one starts another": {
			"write db; write db-wal", "remove db-wal", "remove db-wal; write db-wal; write db",
		},
		"a file that is also its log lies between two renames over it": {
			"write db; write db-wal; write other", "read db", "rename db-wal db; link other db-wal; write other; save db",
		},
		"its new log is also that of the main file which it has moved away": {
			"write db; write db-wal; mkdir d", "read db", "remove db-wal; write db; write db-wal; link db-wal d/db-wal; rename db d/db; write db",
		},
		"the log of its log lies between two renames over it": {
			"write db; write db-wal; write new", "read db", "rename new db-wal-wal; link db-wal new; write db-wal; save db-wal-wal",
		},
	} {
		t.Run(name, func(t *testing.T) {
			once(t, func(t *rapid.T) {
				w, first, second := twoNodes(t)
				first.run(history.shared)
				converge(t, first, second)

				second.online = false
				first.run(history.server)
				second.run(history.local)
				tree, _ := converge(t, first, second)
				if conflicts := w.conflicts(first.ID()); len(conflicts) > 0 {
					t.Fatalf("the volume holds %v, with conflicts: %+v", tree, conflicts)
				}
			})
		})
	}
}

// The batch ends before the rename, so it has a companion that the node no longer has.
func TestFileThatLeavesADatabaseKeepsItsContents(t *testing.T) {
	once(t, func(t *rapid.T) {
		w, first, second := twoNodes(t)
		first.run("write a-wal")
		first.sync()
		second.run("write a; write a-wal")
		moved := w.versions.last
		second.age()
		second.run("rename a-wal c")
		check(t, second.round())
		wantKept(t, moved, first, second)
	})
}

// Two of the second node's stores are then at the name of the companion.
func TestFileThatAnotherNodeMovesIntoADatabaseDisplacesNoContents(t *testing.T) {
	once(t, func(t *rapid.T) {
		w, first, second := twoNodes(t)
		first.run("write a; write c")
		converge(t, first, second)
		second.run("write a; write a-wal")
		displaced := w.versions.last
		second.run("write c")
		second.during = sync.OnceValue(func() error { // while they are being shipped
			second.during = nil
			first.run("write a; rename c a-wal")
			first.sync()
			return second.refresh()
		})
		check(t, second.round())
		second.during = nil
		wantKept(t, displaced, first, second)
	})
}
