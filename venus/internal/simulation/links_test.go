package simulation

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

// The link takes the write along, ahead of the record that takes that name away again.
func TestRemovalOfANameHasNotSeenLaterWrites(t *testing.T) {
	for _, removal := range []string{"remove b", "save b", "save b; remove b"} {
		t.Run(removal, func(t *testing.T) {
			once(t, func(t *rapid.T) {
				w := newWorld(t)
				state := w.newVolume("v")
				first, second := w.newNode("first", state), w.newNode("second", state)
				first.run("write a")
				converge(t, first, second)
				second.run("link a b")
				second.Suit(time.Now(), 0, time.Hour)
				second.Ripen()
				second.run(removal + "; write a")
				written := w.versions.last
				check(t, second.round())
				first.run("remove a")
				if tree, reachable := converge(t, first, second); !reachable[written] {
					t.Fatalf("version %d is lost from %v", written, tree)
				}
			})
		})
	}
}
