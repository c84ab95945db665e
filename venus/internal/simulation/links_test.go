package simulation

import (
	"testing"

	"pgregory.net/rapid"
)

// The link takes the write along, ahead of the record that takes that name away again.
func TestRemovalOfANameHasNotSeenLaterWrites(t *testing.T) {
	for _, removal := range []string{"remove b", "save b", "save b; remove b"} {
		t.Run(removal, func(t *testing.T) {
			once(t, func(t *rapid.T) {
				w, first, second := twoNodes(t)
				first.run("write a")
				converge(t, first, second)
				second.run("link a b")
				second.age()
				second.run(removal + "; write a")
				written := w.versions.last
				check(t, second.round())
				first.run("remove a")
				wantKept(t, written, first, second)
			})
		})
	}
}

// The second node's change keeps the old file at a, which hides that name of the new one.
func TestFileThatIsRenamedToItsOwnHiddenNameHasItOnce(t *testing.T) {
	once(t, func(t *rapid.T) {
		_, first, second := twoNodes(t)
		first.run("write a")
		converge(t, first, second)
		first.run("save a; link a c")
		first.sync()
		second.run("chmod a")
		check(t, second.refresh())
		second.run("rename c a")
		attr, err := second.resolve("a")
		if check(t, err); attr.Links != 1 {
			t.Fatalf("the file has %d names", attr.Links)
		}
		second.run("write a; remove a")
		converge(t, second, first)
	})
}

func TestSendingChangesNoTimesOfALoneWritersFile(t *testing.T) {
	once(t, func(t *rapid.T) {
		w := newWorld(t)
		n := w.newNode("n", w.newVolume("v"))
		for _, script := range []string{"write a", "link a b", "rename b c", "remove c", "chmod a", "note a", "link a b", "save b", "write a"} {
			n.run(script)
			before, err := n.resolve("a")
			check(t, err)
			n.sync()
			after, err := n.resolve("a")
			if check(t, err); before.Mtime != after.Mtime || before.Ctime != after.Ctime {
				t.Fatalf("after %q, sending has turned %+v into %+v", script, before, after)
			}
		}
	})
}
