package vice

import (
	"fmt"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/internal/vicename"
)

// claimant is one node's cache of a volume.
type claimant struct {
	*member
	v       protocol.Volume
	request protocol.ReserveRequest
}

func (m *member) claimant(v protocol.Volume) *claimant {
	return &claimant{member: m, v: v, request: protocol.ReserveRequest{Holder: tree.NewMint().Next(), Node: "unproven"}}
}

// ask returns the name of the node that has each claim afterwards.
func (c *claimant) ask(preempt *claimant, claims ...string) (nodes []string) {
	c.t.Helper()
	c.request.Sequence++
	c.request.Claims, c.request.Preempt = claims, tree.ID{}
	if preempt != nil {
		c.request.Preempt = preempt.request.Holder
	}
	answer := must(c.Reserve(c.t.Context(), c.v.ID, c.request))(c.t)
	for _, claim := range claims {
		nodes = append(nodes, answer.Claims[claim].Node)
	}
	return nodes
}

func wantNodes(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("the claims are with %q, want %q", got, want)
	}
}

func TestReservations(t *testing.T) {
	t.Parallel()
	g, ca := newSecureGroup(t, 3)
	_, followers := g.start().settle()
	for name, test := range map[string]func(*testing.T, *member, pkitest.CA){
		"handover": testHandover, "sites": testClaimsOfSites, "preemption": testPreemption, "snapshots": testSnapshotsOfPreemptions,
		"read only": testHolderThatMayNoLongerWrite,
	} {
		t.Run(name, func(t *testing.T) { test(t, followers[0].as(t, ca.Dir(pki.Admin, "root")), ca) })
	}
	g.wantIdentical()
}

func testHandover(t *testing.T, admin *member, ca pkitest.CA) {
	v := admin.create("handover", protocol.Settings{})
	a, b := admin.as(t, ca.Dir(pki.Node, "a")).claimant(v), admin.as(t, ca.Dir(pki.Node, "b")).claimant(v)
	wantNodes(t, a.ask(nil, "db"), "a")
	delayed, before := a.request, admin.volume(v.Name).Handovers
	wantNodes(t, b.ask(nil, "db", "other"), "a", "b")
	if held := must(a.Reserve(t.Context(), v.ID, a.request))(t).Claims["db"]; !held.IsWanted || admin.volume(v.Name).Handovers == before {
		t.Errorf("the holder does not hear that its claim is wanted: %+v", held)
	}

	_, err := b.Reserve(t.Context(), v.ID, protocol.ReserveRequest{Holder: a.request.Holder, Sequence: 99, Node: "a"})
	wantError(t, err, protocol.ErrDenied, "another node's")

	a.ask(nil)
	if answer := must(a.Reserve(t.Context(), v.ID, delayed))(t); len(answer.Claims) > 0 || answer.Sequence != a.request.Sequence {
		t.Errorf("a request that was overtaken gives %+v", answer)
	}
	wantNodes(t, b.ask(nil, "db"), "b")
	wantNodes(t, a.ask(nil, "other"), "a")
}

func testClaimsOfSites(t *testing.T, admin *member, ca pkitest.CA) {
	v := admin.create("sites", protocol.Settings{})
	ship, shop := admin.as(t, ca.NewSite("ship", "sites").Dir(pki.Node, "bridge")).claimant(v), admin.as(t, ca.NewSite("shop", "sites").Dir(pki.Node, "till")).claimant(v)
	wantNodes(t, ship.ask(nil, "db"), "bridge")
	wantNodes(t, shop.ask(ship, "db"), "till")
	wantNodes(t, ship.ask(nil, "db"), "bridge")
}

func testHolderThatMayNoLongerWrite(t *testing.T, admin *member, ca pkitest.CA) {
	v := admin.create("demoted", protocol.Settings{})
	a, b := admin.as(t, ca.Dir(pki.Node, "a")).claimant(v), admin.as(t, ca.Dir(pki.Node, "b")).claimant(v)
	wantNodes(t, a.ask(nil, "db"), "a")
	access := protocol.Access{Nodes: map[string]protocol.Permission{"a": protocol.ReadOnly}}
	must(admin.UpdateVolume(t.Context(), v.Name, protocol.Settings{Access: access}))(t)
	wantNodes(t, b.ask(nil, "db"), "a")
	if held := must(a.Reserve(t.Context(), v.ID, a.request))(t).Claims["db"]; !held.IsWanted {
		t.Errorf("the holder does not hear that its claim is wanted: %+v", held)
	}
	a.ask(nil)
	wantNodes(t, b.ask(nil, "db"), "b")

	a.request.Sequence++
	a.request.Claims, a.request.Preempt = []string{"db"}, b.request.Holder
	_, err := a.Reserve(t.Context(), v.ID, a.request)
	wantError(t, err, protocol.ErrDenied, "may only read")
}

func testPreemption(t *testing.T, admin *member, ca pkitest.CA) {
	site := ca.NewSite("farm", "preemption")
	v := admin.create("preemption", protocol.Settings{})
	a, b := admin.as(t, site.Dir(pki.Node, "a")).claimant(v), admin.as(t, site.Dir(pki.Node, "b")).claimant(v)
	wantNodes(t, a.ask(nil, "db", "other"), "a", "a")
	contents := func(in protocol.Volume, data string) content.Ref {
		return must(save(t.Context(), a.Chunks(in.ID), data))(t)
	}
	unanswered := batch(nil, map[string]content.Ref{"f": contents(v, "first")})
	outcome := must(a.Reintegrate(t.Context(), v.ID, unanswered))(t)
	seen := a.volume(v.Name)
	asHolder := protocol.WithHolder(runs.PresentFixed(t.Context(), runs.Position{Run: seen.Run, Stamp: seen.Stamp}), a.request.Holder)
	files := a.root(seen)
	watching := make(chan error, 1)
	go func() { watching <- a.Watch(asHolder, v.ID, func(protocol.Volume) {}) }()

	t.Log("The old holder loses all its claims, and can neither change nor follow the volume.")
	wantNodes(t, b.ask(a, "db", "other"), "b", "b")
	b.write(v.Name, map[string]string{"f": "the successor's"})
	wantError(t, <-watching, protocol.ErrPreempted, "")
	_, err := a.Reintegrate(asHolder, v.ID, batch(files, map[string]content.Ref{"f": contents(v, "late")}))
	wantError(t, err, protocol.ErrPreempted, "")
	_, err = a.Changes(asHolder, v.ID, seen.Stamp, 0)
	wantError(t, err, protocol.ErrPreempted, "")
	_, err = a.Reserve(t.Context(), v.ID, a.request)
	wantError(t, err, protocol.ErrPreempted, "")

	t.Log("In the kept volume it goes on where it was.")
	_, err = b.KeepAside(t.Context(), v.ID, a.request.Holder, false)
	wantError(t, err, protocol.ErrDenied, "another node's")
	name := must(a.KeepAside(asHolder, v.ID, a.request.Holder, true))(t)
	if again := must(a.KeepAside(asHolder, v.ID, a.request.Holder, true))(t); again != name || !slices.Equal(admin.volume(v.Name).Kept, []string{name.Name}) {
		t.Errorf("asking again gives %+v after %+v, and the volume lists %q", again, name, admin.volume(v.Name).Kept)
	}
	kept := a.volume(name.Name)
	if diff := cmp.Diff(outcome, must(a.Reintegrate(asHolder, kept.ID, unanswered))(t)); diff != "" {
		t.Errorf("a repeated batch has another outcome:\n%s", diff)
	}
	must(a.Reintegrate(asHolder, kept.ID, batch(files, map[string]content.Ref{"f": contents(kept, "late")})))(t)
	for volume, want := range map[string]string{v.Name: "the successor's", kept.Name: "late"} {
		state := admin.volume(volume)
		if root := admin.root(state); len(root) != 1 || must(admin.read(state, root["f"].Content))(t) != want || state.Conflicts > 0 {
			t.Errorf("volume %s has %+v, want only %q", volume, root, want)
		}
	}
}

// Nodes that an autoscaler removes never come back.
func testSnapshotsOfPreemptions(t *testing.T, admin *member, _ pkitest.CA) {
	v := admin.create("spot", protocol.Settings{})
	awaitSnapshots := func(want int) {
		t.Helper()
		eventually(t, "the snapshots have expired", func() error {
			all := must(admin.Volumes(t.Context()))(t)
			all = slices.DeleteFunc(all, func(other protocol.Volume) bool { return other.Name == v.Name || vicename.Origin(other.Name) != v.Name })
			if len(all) != want {
				return fmt.Errorf("there are %d, want %d", len(all), want)
			}
			return nil
		})
	}
	nodes := []*claimant{nil}
	for range 20 {
		next := admin.claimant(v)
		next.ask(nodes[len(nodes)-1], "db")
		nodes = append(nodes, next)
	}
	awaitSnapshots(16)
	if kept := must(admin.KeepAside(t.Context(), v.ID, nodes[1].request.Holder, true))(t); kept != (protocol.KeptVolume{}) {
		t.Errorf("a snapshot that has expired is kept as %+v", kept)
	}
	must(admin.KeepAside(t.Context(), v.ID, nodes[19].request.Holder, false))(t)
	awaitSnapshots(15)
	must(admin.KeepAside(t.Context(), v.ID, nodes[18].request.Holder, true))(t)
	check(t, admin.DeleteVolume(t.Context(), v.Name))
	awaitSnapshots(1)
}
