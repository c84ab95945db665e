package crash

import (
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// The copies are of a cache whose Venus was killed while a batch was on its way,
// and one of them has lost the times of its files.
func TestCopiesOfACacheInMidBatch(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t, "resolvers=*.log:Append")
	trap := newTrap(t, site.Dir+"/a-cache", func(name string) bool { return strings.HasPrefix(name, "called Reintegrate") })
	nodes := site.Nodes(2, rig.Files{"a.log": "0\n", "gone": "0", "moved": "0"})
	a, b := nodes[0], nodes[1]
	a.Disconnect()
	a.Append("a.log", "1\n")
	a.Remove("gone")
	a.Rename("moved", "there")
	a.Write("d/new", "1")
	trap.arm(true)
	a.Reconnect()
	trap.await(t)
	a.Crash()
	clone := rig.NewNode(t, site.Dir, "c", site.Address)
	disk := rig.Folder{T: t, Dir: site.Dir}
	disk.Shell(`flock a-cache/LOCK sh -ec 'rm a-cache/control.sock; cp -a a-cache backup; cp -r a-cache c-cache'`)

	// Any record that is applied again now undoes one of these.
	a.Mount()
	rig.Converge(t, a, b)
	b.Append("a.log", "2\n")
	b.Write("gone", "back")
	b.Rename("there", "moved")
	b.Remove("d/new")
	b.Sync()
	a.Process.Stop()
	disk.Shell("rm -r a-cache; mv backup a-cache")
	for _, n := range []*rig.Node{a, clone} {
		n.Mount()
		n.Write("d/from-"+n.Name, "new")
	}
	rig.Converge(t, a, clone, b)
	b.WantTree(rig.Files{"a.log": "0\n1\n2\n", "gone": "back", "moved": "0", "d/from-a": "new", "d/from-c": "new"})
	wantNoConflicts(t, b)
}
