package replication

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// copyDisk copies the directory of a member that is down. putBack needs it down too.
func copyDisk(m *rig.Member) (putBack func()) {
	backup := filepath.Join(m.T.TempDir(), "backup")
	rig.Check(m.T, exec.Command("cp", "-a", m.Data, backup).Run())
	return func() {
		rig.Check(m.T, os.RemoveAll(m.Data))
		rig.Check(m.T, exec.Command("mv", backup, m.Data).Run()) // the member may be on a disk of its own
	}
}

// oldDisk is the fault in which one member's disk is put back from a copy.
func oldDisk(g rig.Group, victim *rig.Member, _ *rand.Rand) (cure func()) {
	victim.Kill()
	putBack := copyDisk(victim)
	victim.Start()
	return func() {
		victim.Kill()
		// Once the others have agreed on something, both have every commit, and the history stays linearizable.
		rig.Eventually(victim.T, func() error {
			_, err := rig.Run(rig.Command(g.Without(victim)[0].At("volume", "list")...))
			return err
		})
		putBack()
		victim.Start()
	}
}

// endWithOldDisks ends the work after it has gone on beyond a copy of every disk, and puts those
// copies back. The writers' caches are then all that has their last files.
func endWithOldDisks(g rig.Group, work *load) {
	var putBacks []func()
	g.Settle()
	restart(g, func(m *rig.Member) { putBacks = append(putBacks, copyDisk(m)) })
	work.awaitProgress()
	work.end()
	restart(g, func(*rig.Member) {
		putBacks[0]()
		putBacks = putBacks[1:]
	})

	var nodes []*rig.Node
	for _, w := range work.writers {
		nodes = append(nodes, w.node)
		w.node.Sync()
		if w.node.Status().Rollback == nil {
			work.t.Errorf("node %s has not noticed that the group went back", w.node.Name)
		}
	}
	rig.Converge(work.t, nodes...)
}

// restart kills all members, calls meanwhile for each, and starts them.
func restart(g rig.Group, meanwhile func(*rig.Member)) {
	for _, m := range g {
		m.Kill()
	}
	for _, m := range g {
		meanwhile(m)
		m.Start()
	}
}

// An old copy votes with its old memory, so it can help to elect a leader that lacks commits.
func TestCommitsThatAnOldDiskHasOutvotedComeBack(t *testing.T) {
	rig.NeedFUSE(t)
	t.Run("in a later term", func(t *testing.T) { testOutvotedCommits(t, false) })
	t.Run("in the same term", func(t *testing.T) { testOutvotedCommits(t, true) })
}

func testOutvotedCommits(t *testing.T, repeatsTerm bool) {
	t.Parallel()
	g := rig.StartGroup(t)
	ahead, restored, behind := g[0], g[1], g[2]
	node := g.Mount("x")
	g.Settle()
	behind.Kill()
	restored.Kill()
	if repeatsTerm { // the next election is one that neither the copy nor the third member knows of
		ahead.Kill()
	}
	putBack := copyDisk(restored)
	if restored.Start(); repeatsTerm {
		ahead.Start()
	}
	node.Write("f", "synced")
	node.Sync()
	ahead.Coda("volume", "list") // so it has applied that
	ahead.Kill()
	restored.Kill()
	putBack()
	restored.Start()
	behind.Start()
	node.Sync()
	for i := range 8 { // so that the logs overlap wholly
		restored.Coda("volume", "create", fmt.Sprint("later-", i))
	}
	// The new leader's term must be later than any in the log that it overrules.
	for range 2 {
		restart(g.Without(ahead), func(*rig.Member) {})
		node.Sync()
	}

	ahead.Process = rig.Start(t, "member ahead", ahead.Args()...)
	ahead.AwaitLine("commits that its group has lost")
	<-ahead.Exited()
	ahead.Start()
	g.Settle()
	witness := g.Mount("witness")
	witness.WantTree(rig.Files{"f": "synced"})
}
