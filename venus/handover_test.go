package venus

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

var (
	handoverCount = flag.Uint64("handover.count", 4, "how many random histories of a claim to run")
	handoverSeed  = flag.Uint64("handover.seed", 0, "the seed of the first")
)

const (
	handoverSteps = 60
	// glance is how long a pod waits for a claim that it should not get.
	glance = 30 * time.Millisecond
)

var claimFiles = []string{"f", "g", "h"}

// claimHistory moves a pod among three nodes, which lose their links, crash and are declared gone.
type claimHistory struct {
	t      *testing.T
	random *rand.Rand
	vice   *testVice
	nodes  []*testNode

	isOffline map[*testNode]bool
	// last is the node that has had the last pod, and isWanted is set once another has asked since it got the claim.
	last     *testNode
	isWanted bool
	// files are as the pods have left them.
	files map[string]string
	// late has the files of each node that was preempted before Vice had them.
	late []map[string]string
}

// No two nodes have the claim at once, a pod sees what the last one left, and no write is lost.
func TestRandomHandovers(t *testing.T) {
	t.Parallel()
	for i := range *handoverCount {
		seed := *handoverSeed + i
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			h := newClaimHistory(t, seed)
			for step := range handoverSteps {
				h.step(step)
			}
			h.finish()
		})
	}
}

func newClaimHistory(t *testing.T, seed uint64) *claimHistory {
	t.Helper()
	h := &claimHistory{t: t, random: rand.New(rand.NewPCG(seed, 0)), isOffline: map[*testNode]bool{}, files: map[string]string{}}
	h.vice = startVice(t, protocol.Settings{
		Coherence: []protocol.Coherence{protocol.Auto, protocol.VolumeCallbacks, protocol.FileCallbacks, protocol.ValidateOnOpen}[seed%4],
		Ordering:  []protocol.Ordering{protocol.Ordered, protocol.Independent}[h.random.IntN(2)],
	})
	h.nodes = []*testNode{h.vice.node("a"), h.vice.node("b"), h.vice.node("hoarder")}
	_, err := h.nodes[2].attached().hoard.SetProfiles([]hoardspec.Profile{{Name: "all", Entries: []hoardspec.Entry{{Path: "."}}}})
	check(t, err)
	h.last = h.nodes[0]
	h.last.startPod()
	return h
}

func (h *claimHistory) step(number int) {
	n := h.nodes[h.random.IntN(len(h.nodes))]
	switch action := h.random.IntN(20); {
	case action < 6 && h.last.hasPod.Load():
		name, text := claimFiles[h.random.IntN(len(claimFiles))], fmt.Sprintf("step %d on %s", number, h.last.name)
		h.t.Logf("%s gets %q", name, text)
		h.last.write(name, text)
		h.files[name] = text
	case action < 11:
		h.askFor(n)
	case action < 14:
		h.t.Logf("the pod on %s ends", h.last.name)
		h.last.stopPod()
	case action < 17:
		h.setOffline(n, !h.isOffline[n] && h.random.IntN(3) > 0)
	case action < 19:
		h.t.Logf("%s crashes", n.name)
		n.crash()
		n.setOffline(h.isOffline[n])
	case n != h.last && !h.isWanted:
		h.preemptFor(n)
	}
}

func (h *claimHistory) setOffline(n *testNode, isOffline bool) {
	h.t.Logf("%s is offline: %t", n.name, isOffline)
	h.isOffline[n] = isOffline
	n.setOffline(isOffline)
}

// askFor tries to start a pod on n.
func (h *claimHistory) askFor(n *testNode) {
	h.t.Logf("a pod asks on %s", n.name)
	switch isFree := n == h.last || !h.last.hasPod.Load() && !h.isOffline[h.last]; {
	case n == h.last && !h.isWanted:
		check(h.t, n.tryPod(patience, nil))
	case isFree && !h.isOffline[n] && !h.isWanted:
		n.startPod()
	case n.tryPod(glance, nil) != nil:
		h.isWanted = h.isWanted || !h.isOffline[n] && n != h.last
		if h.random.IntN(2) == 0 {
			h.settleOn(n)
		}
		return
	case n != h.last && h.last.hasPod.Load():
		h.t.Fatalf("%s and %s both have a pod", n.name, h.last.name)
	}
	h.last = n
	h.checkFiles()
}

// settleOn removes all obstacles, so n must get the claim.
func (h *claimHistory) settleOn(n *testNode) {
	h.last.stopPod()
	for _, other := range h.nodes {
		h.setOffline(other, false)
	}
	// A request that was given up may still mark the claim as wanted, until its node has withdrawn it.
	for _, other := range h.nodes {
		other.startPod()
		other.stopPod()
	}
	h.t.Logf("the pod moves to %s", n.name)
	n.startPod()
	h.last, h.isWanted = n, false
	h.checkFiles()
}

// checkFiles reads the files in the pod, at times with the link failing first.
func (h *claimHistory) checkFiles() {
	if h.random.IntN(4) == 0 {
		h.setOffline(h.last, true)
	}
	for _, name := range claimFiles {
		if err := h.last.holds(name, h.files[name]); !h.isOffline[h.last] || !errors.Is(err, protocol.ErrUnavailable) {
			check(h.t, err)
		}
	}
}

// preemptFor gives n the claim, while the last node has a pod that is writing.
func (h *claimHistory) preemptFor(n *testNode) {
	gone := h.last
	h.t.Logf("%s is declared gone, and %s takes over", gone.name, n.name)
	check(h.t, gone.tryPod(patience, nil))
	h.setOffline(n, false)
	for _, name := range claimFiles {
		h.files[name] = fmt.Sprintf("late write %d on %s", h.random.Int(), gone.name)
		gone.write(name, h.files[name])
	}
	n.takeOver(gone)
	left := h.files
	if h.last, h.files = n, n.readAll(); !maps.Equal(left, h.files) {
		h.late = append(h.late, left)
	}

	gone.stopPod()
	h.setOffline(gone, false)
	for range h.random.IntN(3) {
		gone.attached().session.AwaitVerdict(h.t.Context())
		if check(h.t, gone.tidy(h.t.Context())); len(gone.Volumes()) == 0 {
			break
		}
		h.t.Logf("%s crashes", gone.name)
		gone.crash()
	}
	gone.awaitRetired()
	check(h.t, gone.Attach(h.t.Context(), gone.want))
}

func (n *testNode) readAll() map[string]string {
	n.t.Helper()
	files := map[string]string{}
	for _, name := range claimFiles {
		text, err := n.read(name)
		check(n.t, err)
		files[name] = text
	}
	return files
}

func (h *claimHistory) finish() {
	h.settleOn(h.nodes[0])
	var kept []map[string]string
	for _, name := range h.vice.keptVolumes() {
		kept = append(kept, h.vice.nodeOf("inspector", name).readAll())
	}
	for _, want := range h.late {
		if !slices.ContainsFunc(kept, func(got map[string]string) bool { return maps.Equal(got, want) }) {
			h.t.Errorf("no kept volume has %q; they have %q", want, kept)
		}
	}
	all, err := h.vice.admin().Volumes(h.t.Context())
	check(h.t, err)
	for _, state := range all {
		if state.Conflicts > 0 {
			h.t.Errorf("volume %s has %d conflicts", state.Name, state.Conflicts)
		}
	}
}
