package simulation

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

// unlessForked runs call as a session does: a node that has yet to heal is as if cut off.
func (n *node) unlessForked(ctx context.Context, call func(context.Context, protocol.Service) error) error {
	if n.Resender.IsHealing() {
		return errLinkDown
	}
	err := call(runs.Present(ctx, n.Follower.Position), wire{n.world.vice, n})
	if errors.Is(err, protocol.ErrForked) {
		return errLinkDown
	}
	return err
}

// heal gets the node over a fork, if there is one. The link may first fail at some moment.
func (n *node) heal() {
	t := n.world.t
	t.Logf("%s heals", n.name)
	attempt := func() error { return n.Resender.Heal(runs.Present(ctx, n.Follower.Position), wire{n.world.vice, n}) }
	k := watchKernel(n)
	if calm := rapid.IntRange(0, 20).Draw(t, "moment"); calm < 10 {
		n.during = func() error {
			if calm--; calm < 0 {
				return errLinkDown
			}
			return nil
		}
		err := attempt()
		if n.during = nil; !errors.Is(err, protocol.ErrUnavailable) {
			check(t, err)
		}
	}
	check(t, attempt())
	k.verify()
	n.world.checkServer(n.ID())
}

// backup is a copy of Vice's disk.
type backup struct {
	disk    *vicetest.Disk
	horizon uint64
}

// site is a world whose Vice can be put back.
type site struct {
	*world
	disk   *vicetest.Disk
	volume tree.ID
	nodes  []*node
}

func newSite(t *rapid.T) *site {
	s := &site{world: newWorld(t)}
	s.putBack(backup{disk: new(vicetest.Disk)})
	state := s.newVolume("v")
	s.volume = state.ID
	for i := range rapid.IntRange(2, 3).Draw(t, "nodes") {
		n := s.newNode(fmt.Sprint("n", i), state)
		n.complaints.excused.Store(wentBack)
		s.nodes = append(s.nodes, n)
	}
	return s
}

var wentBack = regexp.MustCompile("Vice went back")

func (s *site) backUp() backup { return backup{disk: s.disk.Copy(), horizon: s.horizon} }

func (s *site) putBack(b backup) {
	s.t.Logf("Vice is put back")
	s.disk, s.horizon = b.disk.Copy(), b.horizon
	var err error
	s.vice, err = s.disk.Start(openStore(s.t), time.Now)
	check(s.t, err)
}

func (s *site) pick() *node { return s.nodes[rapid.IntRange(0, len(s.nodes)-1).Draw(s.t, "node")] }

// checkSome is rapid.Check for about a fifth as many histories, since these start Vice several times.
func checkSome(t *testing.T, history func(*rapid.T)) {
	rapid.Check(t, func(t *rapid.T) {
		if rapid.Uint64().Draw(t, "lot")%5 == 4 {
			history(t)
		}
	})
}

// Nodes were at different points of the lost history, and one of them has all of it.
func TestLostCommitsComeBackInAnyOrder(t *testing.T) {
	t.Parallel()
	checkSome(t, func(t *rapid.T) {
		s := newSite(t)
		populate(t, s.nodes...)
		writer := s.nodes[0]
		writer.picture()
		old := s.backUp()
		repeat(t, 10, func() {
			writer.do(drawOp(t, writer))
			if other := s.pick(); other != writer {
				writer.sync()
				other.sync()
				other.picture()
			}
		})
		writer.sync()
		want, _ := writer.picture()

		for range rapid.IntRange(1, 2).Draw(t, "restores") {
			s.putBack(old)
			for _, n := range rapid.Permutation(s.nodes).Draw(t, "order") {
				n.heal()
			}
			got, _ := converge(t, s.nodes...)
			if diff := cmp.Diff(want, got); diff != "" {
				t.Fatalf("the tree is not as it was:\n%s", diff)
			}
			for _, conflict := range s.conflicts(s.volume) {
				if conflict.State == protocol.Open {
					t.Fatalf("there is a needless conflict: %+v", conflict)
				}
			}
		}
	})
}

func TestRollbackLosesNothingThatANodeHas(t *testing.T) {
	t.Parallel()
	checkSome(t, func(t *rapid.T) {
		s := newSite(t)
		populate(t, s.nodes...)
		live := func() {
			repeat(t, 12, func() {
				n := s.pick()
				switch rapid.IntRange(0, 3).Draw(t, "kind") {
				case 0:
					n.event(func() {})
				case 1:
					_ = n.round() // it may be offline
				default:
					n.do(drawOp(t, n))
				}
			})
		}
		old, isOwed := s.backUp(), map[int64]bool{}
		objects, _ := s.objectsOf(s.volume)
		for _, o := range objects {
			isOwed[o.Content.Size] = true
		}
		live()
		s.putBack(old)
		lastBefore := s.versions.last
		for _, n := range rapid.Permutation(s.nodes).Draw(t, "order") {
			live()
			n.noteHeld(isOwed)
			n.heal()
		}

		tree, reachable := converge(t, s.nodes...)
		for version, isLive := range s.versions.live {
			if isLive && !reachable[version] && (isOwed[version] || version > lastBefore) {
				t.Fatalf("version %d is lost, though nobody who saw it replaced or removed it; the tree is %v", version, tree)
			}
		}
	})
}

// noteHeld adds the versions that the node has copies of, and knows no successors of.
func (n *node) noteHeld(isHeld map[int64]bool) {
	check(n.world.t, n.Inspect(func(c *cache.Cache) error {
		for e := range c.All() {
			if e.Copy.Exists() && !e.IsStale() && e.View().Exists() {
				isHeld[e.Size()] = true
			}
		}
		return nil
	}))
}
