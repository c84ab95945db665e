package simulation

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// shownTimes has what each node has last shown of each of its files and directories. No
// history sets a time on purpose, so none may go back, whatever the clocks say.
type shownTimes map[*node]map[volume.Node]volume.Attr

func (s shownTimes) check(nodes []*node) {
	for _, n := range nodes {
		entries, _ := n.walkCached()
		now := map[volume.Node]volume.Attr{}
		for _, e := range entries {
			// A stale copy shows its own time, and an open file that of the real clock.
			if e.Volatile || slices.ContainsFunc(n.handles, func(h *handle) bool { return h.node == e.Node }) {
				continue
			}
			now[e.Node] = e.Attr
			if before, found := s[n][e.Node]; found && (e.Mtime < before.Mtime || e.Ctime < before.Ctime) {
				n.world.t.Fatalf("on %s the times of %s have gone back from %d, %d to %d, %d", n.name, e.path, before.Mtime, before.Ctime, e.Mtime, e.Ctime)
			}
		}
		s[n] = now
	}
}

func TestCancelledRecordsTakeNoTimeBack(t *testing.T) {
	once(t, func(t *rapid.T) {
		_, first, second := twoNodes(t)
		first.run("mkdir d")
		converge(t, first, second)
		shown := shownTimes{}
		second.run("write d/theirs")
		first.run("write d/stays; write d/goes; remove d/goes")
		for _, step := range []func(){func() {}, first.sync, second.sync, first.sync} {
			step()
			shown.check([]*node{first, second})
		}
	})
}
