package replication

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// increment adds one to the number in a file, as a program that knows only flock would.
func increment(path string) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	for err = syscall.EINTR; errors.Is(err, syscall.EINTR); {
		err = syscall.Flock(int(file.Fd()), syscall.LOCK_EX)
	}
	if err != nil {
		return err
	}
	text := make([]byte, 16)
	length, _ := file.ReadAt(text, 0)
	count, err := strconv.Atoi(string(text[:length]))
	if err == nil {
		_, err = file.WriteAt([]byte(strconv.Itoa(count+1)), 0)
	}
	return err
}

func TestCounterUnderFlockAcrossALeaderChange(t *testing.T) {
	g := rig.StartGroup(t)
	g[0].Coda("volume", "set", rig.VolumeName, "--set", "locks=Cluster")
	nodes := []*rig.Node{g.Mount("x"), g.Mount("y"), g.Mount("z")}
	nodes[0].Write("counter", "0")
	rig.Converge(t, nodes...)
	leader := g.Settle()
	var (
		counting sync.WaitGroup
		done     atomic.Int32
	)
	for _, n := range nodes {
		counting.Go(func() {
			for range 200 {
				if err := increment(n.Path("counter")); err != nil {
					t.Errorf("node %s: %v", n.Name, err)
					return
				}
				if done.Add(1) == 250 {
					leader.Kill()
				}
			}
		})
	}
	counting.Wait()
	rig.Converge(t, nodes...)
	nodes[1].WantTree(rig.Files{"counter": "600"})
}

// linkedNode mounts a node that reaches each member through a link of its own.
func linkedNode(t *testing.T, g rig.Group, flags ...string) (*rig.Node, map[string]*rig.Link) {
	t.Helper()
	links := map[string]*rig.Link{}
	var addresses []string
	for _, m := range g {
		link := rig.NewLink(t, m.Address)
		links[link.Address], addresses = link, append(addresses, link.Address)
	}
	node := rig.NewNode(t, t.TempDir(), "linked", strings.Join(addresses, ","), flags...)
	node.Mount()
	node.AwaitStatus(func(s control.Status) bool { return len(s.AVSG) == len(g) })
	return node, links
}

func TestNodeLeavesASilentMemberAndKeepsItsCache(t *testing.T) {
	g := rig.StartGroup(t)
	other := g.Mount("other")
	node, links := linkedNode(t, g)
	files := rig.Files{"cached": rig.Noise(1, 1<<20)}
	other.WriteAll(files)
	rig.Converge(t, other, node)
	received := func() (bytes int64) {
		for _, link := range links {
			bytes += link.Down.Load()
		}
		return bytes
	}
	before, silent := received(), node.Status().Server
	links[silent].Silence()
	files["written"] = "meanwhile"
	node.Write("written", files["written"])
	rig.Within(t, 5*time.Second, func() error { return other.HasTree(files) })
	node.WantTree(files)
	node.AwaitStatus(func(s control.Status) bool {
		return s.State == control.Connected && s.Server != silent && !slices.ContainsFunc(s.AVSG, func(m control.Member) bool { return m.Server == silent })
	})
	if bytes := received() - before; bytes > 100<<10 {
		t.Errorf("changing members took %d bytes", bytes)
	}
	links[silent].Restore()
	node.AwaitStatus(func(s control.Status) bool { return len(s.AVSG) == 3 })
}

func TestNodePrefersTheNearestMember(t *testing.T) {
	node, links := linkedNode(t, rig.StartGroup(t))
	for nearest := range links {
		for address, link := range links {
			link.SetDelay(map[bool]time.Duration{false: 150 * time.Millisecond}[address == nearest])
		}
		node.Restart()
		node.AwaitStatus(func(s control.Status) bool { return s.Server == nearest && len(s.AVSG) == 3 })
		if text := rig.Coda(t, "status", node.Dir); !strings.Contains(text, fmt.Sprint(nearest, " (")) || !strings.Contains(text, "in use") {
			t.Errorf("the status does not show the member in use:\n%s", text)
		}
	}
}

func TestWithoutAQuorumNodesFetchAndLog(t *testing.T) {
	g := rig.StartGroup(t)
	writer, node := g.Mount("writer"), g.Mount("node")
	writer.Write("d/f", "on every member")
	writer.Sync()
	node.Sync()
	g.Settle()
	g[0].Kill()
	g[1].Kill()
	node.Write("logged", "for later")
	node.AwaitStatus(func(s control.Status) bool { return len(s.AVSG) == 1 && !s.AVSG[0].HasQuorum && s.PendingRecords > 0 })
	files := rig.Files{"d/f": "on every member", "logged": "for later"}
	node.WantTree(files)
	g[0].Start()
	writer.AwaitTree(files)
}

func TestNodeSendsEachByteOnce(t *testing.T) {
	const size = 4 << 20
	g := rig.StartGroup(t)
	node, links := linkedNode(t, g)
	node.Write("f", rig.Noise(1, size))
	node.Sync()
	g.Settle()
	var sent int64
	for _, link := range links {
		sent += link.Up.Load()
	}
	if sent > size*11/10 {
		t.Errorf("%d bytes took %d on the uplink", size, sent)
	}
}

func TestStampIsCheckedAgainWhenAMemberComes(t *testing.T) {
	node, links := linkedNode(t, rig.StartGroup(t), "--disconnect-after", "1h")
	addresses := slices.Sorted(maps.Keys(links))
	used, coming := links[addresses[0]], links[addresses[1]]
	coming.Cut()
	coming.SetDelay(500 * time.Millisecond) // so that the node does not move to it
	links[addresses[2]].Cut()
	node.Restart()
	node.AwaitStatus(func(s control.Status) bool { return s.Current && len(s.AVSG) == 1 })
	used.Silence()
	coming.Restore()
	node.AwaitStatus(func(s control.Status) bool { return !s.Current && len(s.AVSG) == 2 })
	used.Restore()
	node.AwaitStatus(func(s control.Status) bool { return s.Current })
}
