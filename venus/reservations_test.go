package venus

import (
	"errors"
	"testing"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/test/loopback"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

func TestVolumeFromBeforeReservationsMountsOfflineUntilOneIsKnown(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	upgraded := func(name string) *testNode {
		n := s.node(name)
		id := n.attached().known.ID
		check(t, n.db.Update(registryScope, func(tx *kv.Tx) error {
			reservationRecords.Delete(tx, id[:])
			return nil
		}))
		n.restart()
		n.setOffline(true)
		return n
	}
	early, fresh := upgraded("early"), s.node("fresh")
	check(t, early.tryPod(patience, nil))
	fresh.setOffline(true)
	if err := fresh.tryPod(patience, nil); !errors.Is(err, protocol.ErrUnavailable) {
		t.Errorf("offline, a node that has never had the claim gets %v", err)
	}

	s.node("other").startPod()
	if err := upgraded("late").tryPod(patience, nil); !errors.Is(err, protocol.ErrUnavailable) {
		t.Errorf("offline, a node that has heard of a reservation gets %v", err)
	}
}

func TestNodeThatHasLostItsCacheGetsItsClaimBack(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	lost := s.node("a")
	lost.startPod()
	check(t, lost.Close())
	s.node("a").startPod()
}

func TestPodThatMovesBackNeverGetsTheCopiesThatItLeft(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	a, b := s.node("a"), s.node("b")
	for _, n := range []*testNode{a, b} {
		n.startPod()
		n.write("read", "from "+n.name)
		n.write("rewritten", "from "+n.name)
		n.stopPod()
	}
	a.startPod()
	a.restart()
	a.setOffline(true)
	if text, err := a.read("read"); !errors.Is(err, protocol.ErrUnavailable) {
		t.Errorf("offline, the pod reads %q (%v)", text, err)
	}
	a.write("rewritten", "from a again")

	a.setOffline(false)
	a.sync()
	check(t, errors.Join(a.holds("read", "from b"), a.holds("rewritten", "from a again")))
	if conflicts := a.attached().volume.Follower.State().Conflicts; conflicts > 0 {
		t.Errorf("the only writer has %d conflicts", conflicts)
	}

	t.Log("A copy that only becomes stale later serves as usual.")
	b.write("read", "through another claim")
	b.sync()
	a.sync()
	a.setOffline(true)
	check(t, a.holds("read", "from b"))
}

func TestMovedPodBorrowsNoListingFromBeforeTheMove(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	a, behind := s.node("a"), s.node("behind")
	a.startPod()
	dir, err := a.attached().volume.Make(t.Context(), cache.RootNode, "d", tree.Dir, tree.Traits{Mode: 0o700})
	check(t, err)
	a.sync()
	behind.peerListen = loopback.Free(t)
	behind.restart()
	behind.sync()
	check(t, behind.holds("d/new", ""))
	behind.setOffline(true)
	_, err = a.attached().volume.Make(t.Context(), dir.Node, "new", tree.File, tree.Traits{Mode: 0o600})
	check(t, err)
	a.stopPod()

	b := s.node("b")
	b.startPod()
	check(t, b.SetPeers("db", []string{behind.peerListen}))
	b.setOffline(true)
	if _, err := b.lookUp("d/new"); !errors.Is(err, protocol.ErrUnavailable) {
		t.Errorf("with a neighbour that is behind, the lookup gives %v", err)
	}
	behind.setOffline(false)
	behind.sync()
	eventually(t, func() error {
		_, err := b.lookUp("d/new")
		return err
	})
}

func TestCacheThatIsPutBackCatchesUpBeforeItsPodStarts(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	a, b := s.node("a"), s.node("b")
	a.startPod()
	a.write("f", "from a")
	a.sync()
	check(t, a.Close())
	backup := copyOf(t, a.dir)
	a.start()
	a.stopPod()
	b.startPod()
	b.write("f", "from b")
	b.stopPod()
	a.startPod()

	check(t, a.Close())
	a.dir = backup
	a.start()
	a.startPod()
	a.setOffline(true)
	if text, err := a.read("f"); !errors.Is(err, protocol.ErrUnavailable) {
		t.Errorf("offline, the pod reads %q (%v)", text, err)
	}
}

func TestNodeThatForgetsAVolumeGivesUpItsClaims(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	a := s.node("a")
	a.startPod()
	a.stopPod()
	a.sync()
	if archive, err := a.Forget("db"); archive != "" || err != nil {
		t.Fatalf("forgetting leaves %q (%v)", archive, err)
	}
	check(t, s.node("b").tryPod(patience, nil))
}

func TestHandoverThatViceHasLostIsRepeated(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	a, b := s.node("a"), s.node("b")
	a.startPod()
	putBack := s.backUp()
	a.stopPod()
	b.startPod()
	b.write("f", "from b")
	b.sync()
	b.stopPod()

	putBack()
	b.sync()
	c := s.node("c")
	c.startPod()
	check(t, c.holds("f", "from b"))
}

func TestPreemptionThatViceHasLostIsRepeated(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	a, b := s.node("a"), s.node("b")
	a.startPod()
	putBack := s.backUp()
	a.setOffline(true)
	a.write("late", "from a")
	b.takeOver(a)

	putBack()
	admin := s.admin()
	eventually(t, func() error {
		if all, err := admin.Volumes(t.Context()); len(all) != 2 {
			return errors.Join(errors.New("there is no snapshot for the old holder"), err)
		}
		return nil
	})
	a.setOffline(false)
	a.awaitRetired()
	b.sync()
	check(t, b.holds("late", ""))
	b.stopPod()
	b.setOffline(true)
	check(t, b.tryPod(patience, nil))
}

// awaitRetired returns once a preempted node has forgotten the volume.
func (n *testNode) awaitRetired() {
	n.t.Helper()
	eventually(n.t, func() error {
		if err := n.tidy(n.t.Context()); err != nil || len(n.Volumes()) > 0 {
			return errors.Join(errors.New("the node has its old cache"), err)
		}
		return nil
	})
}

// preempted returns a node that has heard of its preemption, and whose log is yet to be kept aside.
func preempted(t *testing.T, s *testVice) *testNode {
	t.Helper()
	a := s.node("a")
	a.startPod()
	a.setOffline(true)
	a.write("late", "from a")
	a.stopPod()
	s.node("b").takeOver(a)
	a.setOffline(false)
	eventually(t, func() error {
		if !a.IsPreempted("db") {
			return errors.New("the node has not heard")
		}
		return nil
	})
	return a
}

func (s *testVice) keptVolumes() []string {
	s.t.Helper()
	state, err := s.admin().Volume(s.t.Context(), "db")
	check(s.t, err)
	return state.Kept
}

// Both caches would mint in one session, and Vice would take the older one's records for done.
func TestNodeDoesNotAttachAKeptVolumeThatItIsStillFilling(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	a := preempted(t, s)
	check(t, a.tidy(t.Context()))
	kept := Volume{Name: s.keptVolumes()[0], Servers: a.want.Servers}
	if err := a.Attach(t.Context(), kept); !errors.Is(err, protocol.ErrUnavailable) {
		t.Fatalf("attaching gives %v", err)
	}
	a.awaitRetired()
	a.want = kept
	check(t, a.Attach(t.Context(), kept))
	check(t, a.holds("late", "from a"))
}

func TestLateWritesOutlastAFailureToReopenTheCache(t *testing.T) {
	t.Parallel()
	s := startVice(t, protocol.Settings{})
	a := preempted(t, s)
	check(t, a.tidy(t.Context()))
	// This is what is left if the disk fails while the cache is opened as the kept volume's.
	reopened := a.attached()
	reopened.setPaused(true)
	a.write("later", "from a")
	reopened.stopSession()
	check(t, reopened.volume.Close())
	delete(a.volumes, "db")

	check(t, a.Attach(t.Context(), a.want))
	a.awaitRetired()
	check(t, s.nodeOf("inspector", s.keptVolumes()[0]).holds("later", "from a"))
}
