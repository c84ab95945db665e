package rig

import (
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

var insecure = rpc.Security{Insecure: true}

// Member is a `coda vice` of a Group.
type Member struct {
	*Process

	T                   testing.TB
	Name, Address, Data string
	// Links are those through which it calls the others, in a linked group.
	Links map[*Member]*Link
	Flags []string
}

// NewMember returns a member that has yet to Start.
func NewMember(t testing.TB, name string) *Member {
	t.Helper()
	// On a loopback address of its own, no connection takes its port while it is down.
	ip := net.IPv4(127, byte(1+rand.N(250)), byte(rand.N(250)), byte(1+rand.N(250)))
	listener, err := net.Listen("tcp", ip.String()+":0")
	Check(t, err)
	defer listener.Close()
	return &Member{T: t, Name: name, Address: listener.Addr().String(), Data: t.TempDir(), Links: map[*Member]*Link{}}
}

// Args returns the arguments of the member's `coda vice`.
func (m *Member) Args() []string {
	return append([]string{"vice", "--insecure", "--data", m.Data, "--listen", m.Address, "--id", m.Name}, m.Flags...)
}

// Start starts the member, which must not be running.
func (m *Member) Start() *Member {
	m.T.Helper()
	m.Process = Start(m.T, "member "+m.Name, m.Args()...)
	m.AwaitLine("address=")
	return m
}

// At returns the arguments of a command that talks to the member.
func (m *Member) At(args ...string) []string {
	return append(args, "--insecure", "--server", m.Address)
}

// Coda runs a command that talks to the member, and must succeed.
func (m *Member) Coda(args ...string) string {
	m.T.Helper()
	return Coda(m.T, m.At(args...)...)
}

// Group is a volume storage group of processes.
type Group []*Member

// StartGroup returns a settled group of three, with the volume that nodes mount.
func StartGroup(t testing.TB) Group {
	t.Helper()
	return startGroup(t, func(_, to *Member) string { return to.Address })
}

// StartLinkedGroup is StartGroup for members that call each other through Links.
func StartLinkedGroup(t testing.TB) Group {
	t.Helper()
	return startGroup(t, func(from, to *Member) string {
		from.Links[to] = NewLink(t, to.Address)
		return from.Links[to].Address
	})
}

func startGroup(t testing.TB, route func(from, to *Member) (address string)) (g Group) {
	t.Helper()
	for i := range 3 {
		g = append(g, NewMember(t, string(rune('a'+i))))
	}
	for _, m := range g {
		peers := []string{m.Name + "=" + m.Address}
		for _, other := range g.Without(m) {
			peers = append(peers, other.Name+"="+route(m, other))
		}
		m.Flags = []string{"--peers", strings.Join(peers, ",")}
		m.Start()
	}
	g.Settle().Coda("volume", "create", VolumeName)
	return g
}

// Without returns the other members.
func (g Group) Without(m *Member) Group {
	return slices.DeleteFunc(slices.Clone(g), func(other *Member) bool { return other == m })
}

// Addresses returns where the members listen.
func (g Group) Addresses() (addresses []string) {
	for _, m := range g {
		addresses = append(addresses, m.Address)
	}
	return addresses
}

// Mount starts a node that knows every member.
func (g Group) Mount(name string) *Node {
	node := NewNode(g[0].T, g[0].T.TempDir(), name, strings.Join(g.Addresses(), ","))
	node.Mount()
	return node
}

// Settle waits until every member votes and has all that was committed before
// the call. It returns the leader.
func (g Group) Settle() (leader *Member) {
	t := g[0].T
	t.Helper()
	var committed uint64
	Eventually(t, func() error {
		client, err := rpc.Dial(t.Context(), g.Addresses(), insecure)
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
