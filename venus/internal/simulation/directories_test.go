package simulation

import (
	"path"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

// Vice takes the second node's b for the first's, which the second has moved meanwhile.
func TestDirectoryThatMergesWithOneInsideOrAboveItStaysInReach(t *testing.T) {
	for _, move := range []string{"rename a b/a", "rename a b/x/a", "rename b a/y/b"} {
		t.Run(move, func(t *testing.T) {
			once(t, func(t *rapid.T) {
				w, first, second := twoNodes(t)
				first.run("mkdir a; mkdir a/y; mkdir b")
				converge(t, first, second)
				first.run("rename a b")
				first.sync()
				second.run("mkdir b/x")
				moved := sync.OnceFunc(func() { second.run(move) })
				second.during = func() error {
					if len(second.sent) == 0 {
						return nil
					}
					moved()
					if second.Follower.Belief().Stamp < second.outcomes[0].Stamp {
						return nil
					}
					return errLinkDown
				}
				_ = second.round() // the link fails after the first batch
				second.during = nil
				if entries, _ := second.walkCached(); !slices.ContainsFunc(entries, func(e entry) bool { return path.Base(e.path) == "x" }) {
					t.Fatalf("x is not among %v", entries)
				}
				second.run("write f")
				wantKept(t, w.versions.last, second, first)
			})
		})
	}
}

// The second node's removals pass to the twins, which its kernel has seen meanwhile.
func TestKernelHearsOfTwinsOfRemovedDirectories(t *testing.T) {
	once(t, func(t *rapid.T) {
		_, first, second := twoNodes(t)
		second.run("mkdir b; mkdir b/c")
		second.during = func() error { return errLinkDown }
		_ = second.round() // which leaves the batch frozen
		second.during = nil
		second.run("removeAll b")
		first.run("mkdir b; mkdir b/c")
		first.sync()
		check(t, second.refresh())
		second.run("mkdir b/a")
		k := watchKernel(second)
		check(t, second.round())
		k.verify()
	})
}
