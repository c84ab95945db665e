package uplink

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// lastHost makes loopback addresses that nothing else uses, since peers must know
// each other's before they start.
var lastHost atomic.Int32

// neighbours returns nodes that are each other's peers, behind one uplink.
func neighbours(t *testing.T, site *rig.Site, count int) (nodes []*rig.Node, uplink *rig.Link) {
	uplink = rig.NewLink(t, site.Address)
	addresses := make([]string, count)
	for i := range addresses {
		addresses[i] = fmt.Sprintf("127.%d.%d.%d:7244", 128+os.Getpid()>>8%127, os.Getpid()%256, lastHost.Add(1))
	}
	for i, address := range addresses {
		nodes = append(nodes, site.NodeBehind(uplink, fmt.Sprint("n", i), "--peer-listen", address, "--peers", strings.Join(addresses, ",")))
	}
	return nodes, uplink
}

// awaitServed reads files until that works. A miss gives up a neighbour that has to wait for a processor.
func awaitServed(n *rig.Node, sets ...rig.Files) {
	n.T.Helper()
	for _, files := range sets {
		for name := range files {
			rig.Eventually(n.T, func() error {
				_, err := os.ReadFile(n.Path(name))
				return err
			})
		}
	}
}

func TestASitePullsAHoardOnce(t *testing.T) {
	t.Parallel()
	atBest(t, hoardAtOnce)
}

func hoardAtOnce(t *testing.T) error {
	site, size := rig.NewSite(t), rig.Sized(12*mib, 256*mib)
	files := rig.Files{"model": rig.Noise(1, size*3/4)}
	for i := range 64 {
		files[fmt.Sprint("parts/", i)] = rig.Noise(uint64(2+i), size/4/64)
	}
	hub := site.Node("hub")
	hub.WriteAll(files)
	hub.Sync()
	nodes, uplink := neighbours(t, site, 5)
	uplink.Shape(20*time.Millisecond, rig.Sized[int64](40, 100)*rig.Mbit)
	var hoarding errgroup.Group
	for _, n := range nodes {
		hoarding.Go(func() error {
			_, added := rig.Run(rig.Command("hoard", "add", n.Dir))
			_, walked := rig.Run(rig.Command("hoard", "walk", n.Dir))
			return errors.Join(added, walked)
		})
	}
	rig.Check(t, hoarding.Wait())
	missed := atMost(t, fmt.Sprintf("five nodes hoarding %d MiB", size/mib), uplink.Bytes(), int64(size)*13/10)
	uplink.Cut()
	for _, n := range nodes {
		n.WantTree(files)
		n.Process.Stop() // so the next has no help
	}
	return missed
}

func TestNeighbourServesMissesWhileTheUplinkIsDown(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	hub := site.Node("hub")
	files := rig.Files{"d/e/large": rig.Noise(1, mib), "d/e/small": "text", "d/old": "old", "d/link": "-> old"}
	hub.WriteAll(files)
	hub.Write("other/f", "nobody at the site has this")
	hub.Sync()
	nodes, uplink := neighbours(t, site, 3)
	has, lacks, dead := nodes[0], nodes[1], nodes[2]
	for name := range files {
		has.Read(name)
	}
	has.Write("own/f", "written at the site")
	has.Sync()
	lacks.Sync()
	dead.Process.Stop()
	uplink.Cut()
	has.Write("d/unsent", "not for neighbours")

	awaitServed(lacks, files, rig.Files{"own/f": ""})
	wantFile(lacks, "d/e/large", files["d/e/large"])
	wantFile(lacks, "own/f", "written at the site")
	rig.Folder{T: t, Dir: lacks.Path("d")}.WantTree(rig.Files{"e/large": files["d/e/large"], "e/small": "text", "old": "old", "link": "-> old"})
	if _, err := os.ReadFile(lacks.Path("other/f")); !errors.Is(err, syscall.ETIMEDOUT) {
		t.Errorf("what no neighbour has gives %v", err)
	}
	lacks.AwaitStatus(func(s control.Status) bool { return s.Peers == 1 && s.PeerBytes >= mib })

	// What was borrowed can be written, and gives way to Vice's word.
	lacks.Write("d/e/small", "changed offline")
	hub.Remove("d/old")
	hub.Write("d/e/new", "new")
	lacks.Restart()
	rig.Converge(t, hub, has, lacks)
	wantFile(hub, "d/e/small", "changed offline")
	if conflicts := hub.Conflicts(); len(conflicts) > 0 {
		t.Errorf("there are conflicts: %+v", conflicts)
	}
}

// The neighbour is behind: it has missed changes that the borrower has passed over.
func TestOutdatedListingIsCorrected(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	hub := site.Node("hub")
	old := rig.Files{"d/changed": "old", "d/removed": "old"}
	hub.WriteAll(old)
	hub.Sync()
	nodes, _ := neighbours(t, site, 2)
	behind, borrower := nodes[0], nodes[1]
	behind.WantTree(old)
	behind.Disconnect()
	hub.Remove("d/removed")
	now := rig.Files{"d/changed": "new", "d/added": "new"}
	hub.WriteAll(now)
	hub.Sync()
	borrower.Sync()
	borrower.Disconnect()
	awaitServed(borrower, old)
	borrower.WantTree(old)
	borrower.Reconnect()
	borrower.AwaitTree(now)
}
