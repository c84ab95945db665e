package fault

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/rig"
	"github.com/kubecoda/kubecoda/vice"
)

func TestMain(m *testing.M) { rig.Main(m) }

var insecure = rpc.Security{Insecure: true}

// member is a `coda vice` that calls each other member through a link of its own.
type member struct {
	*rig.Process
	t                   testing.TB
	name, address, data string
	links               map[*member]*rig.Link
	flags               []string
}

func newMember(t testing.TB, name string) *member {
	t.Helper()
	// On a loopback address of its own, no connection takes its port while it is down.
	ip := net.IPv4(127, byte(1+rand.N(250)), byte(rand.N(250)), byte(1+rand.N(250)))
	listener, err := net.Listen("tcp", ip.String()+":0")
	rig.Check(t, err)
	defer listener.Close()
	return &member{t: t, name: name, address: listener.Addr().String(), data: t.TempDir(), links: map[*member]*rig.Link{}}
}

func (m *member) args() []string {
	return append([]string{"vice", "--insecure", "--data", m.data, "--listen", m.address, "--id", m.name}, m.flags...)
}

func (m *member) start() *member {
	m.t.Helper()
	m.Process = rig.Start(m.t, "member "+m.name, m.args()...)
	m.AwaitLine("address=")
	return m
}

// at returns the arguments of a command that talks to the member.
func (m *member) at(args ...string) []string {
	return append(args, "--insecure", "--server", m.address)
}

func (m *member) coda(args ...string) string {
	m.t.Helper()
	return rig.Coda(m.t, m.at(args...)...)
}

func (m *member) packs() []string {
	packs, err := filepath.Glob(filepath.Join(m.data, "chunks/packs/*/*.pack"))
	rig.Check(m.t, err)
	return packs
}

type group []*member

// startGroup returns a settled group of three, with the volume that rig's nodes mount.
func startGroup(t testing.TB) (g group) {
	t.Helper()
	for i := range 3 {
		g = append(g, newMember(t, string(rune('a'+i))))
	}
	for _, m := range g {
		peers := []string{m.name + "=" + m.address}
		for _, other := range g.without(m) {
			m.links[other] = rig.NewLink(t, other.address)
			peers = append(peers, other.name+"="+m.links[other].Address)
		}
		m.flags = []string{"--peers", strings.Join(peers, ",")}
		m.start()
	}
	g.settle().coda("volume", "create", rig.VolumeName)
	return g
}

func (g group) without(m *member) group {
	return slices.DeleteFunc(slices.Clone(g), func(other *member) bool { return other == m })
}

func (g group) addresses() (addresses []string) {
	for _, m := range g {
		addresses = append(addresses, m.address)
	}
	return addresses
}

// mount starts a node that knows every member.
func (g group) mount(name string) *rig.Node {
	node := rig.NewNode(g[0].t, g[0].t.TempDir(), name, strings.Join(g.addresses(), ","))
	node.Mount()
	return node
}

// settle waits until every member votes and has all that was committed before
// the call. It returns the leader.
func (g group) settle() (leader *member) {
	t := g[0].t
	t.Helper()
	var committed uint64
	rig.Eventually(t, func() error {
		client, err := rpc.Dial(t.Context(), g.addresses(), insecure)
		if err != nil {
			return err
		}
		defer client.Close()
		state, err := client.Group(t.Context())
		if err != nil || !state.Settled || len(state.Members) != len(g) {
			return fmt.Errorf("the group has not settled: %+v, %w", state, err)
		}
		i := slices.IndexFunc(state.Members, func(m protocol.Member) bool { return m.Role == protocol.Leader })
		if leader = g[i]; committed == 0 {
			committed = state.Members[i].Applied
		}
		if slices.ContainsFunc(state.Members, func(m protocol.Member) bool { return !m.Ready || m.Complete < committed }) {
			return fmt.Errorf("a member is behind %d: %+v", committed, state)
		}
		return nil
	})
	return leader
}

// wantIdentical stops the members, and compares what `coda fsck` finds on their disks.
func (g group) wantIdentical() {
	t := g[0].t
	t.Helper()
	g.settle()
	reports := make([]vice.Report, len(g))
	for _, m := range g {
		m.Stop()
	}
	for i, m := range g {
		rig.Check(t, json.Unmarshal([]byte(rig.Coda(t, "fsck", "--data", m.data, "-o", "json")), &reports[i]))
		if reports[i].Digest != reports[0].Digest || reports[i].Objects == 0 {
			t.Errorf("%s has %+v and %s has %+v", m.name, reports[i], g[0].name, reports[0])
		}
	}
}
