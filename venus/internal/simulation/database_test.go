package simulation

import (
	"testing"

	"pgregory.net/rapid"
)

func TestDatabaseThatBothRemovedIsMadeAgainWithoutConflict(t *testing.T) {
	t.Parallel()
	rapid.MakeFuzz(func(t *rapid.T) {
		w := newWorld(t)
		state := w.newVolume("v")
		first, second := w.newNode("first", state), w.newNode("second", state)
		check(t, first.write("db", w.versions.next()))
		converge(t, first, second)

		second.online = false
		first.do(op{verb: "remove", path: "db"})
		first.sync()
		second.do(op{verb: "remove", path: "db"})
		check(t, second.write("db-wal", w.versions.next()))
		check(t, second.write("db", w.versions.next()))

		tree, _ := converge(t, second, first)
		if conflicts := w.conflicts(state.ID); len(conflicts) > 0 {
			t.Fatalf("the volume holds %v, with conflicts: %+v", tree, conflicts)
		}
	})(t, make([]byte, 1024)) // one history is enough
}
