package uplink

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestTransfersOutlastAFlappingLink(t *testing.T) {
	t.Parallel()
	size := sized(20*mib, 64*mib)
	data := rig.Noise(1, size)
	for direction, transfer := range map[string]func(near, far *rig.Node){
		"up": func(near, far *rig.Node) {
			far.Write("f", data)
			far.Sync()
			near.Sync()
			wantFile(near, "f", data)
		},
		"down": func(near, far *rig.Node) {
			near.Write("f", data)
			near.Sync()
			far.Sync()
			wantFile(far, "f", data) // in one open
		},
	} {
		t.Run(direction, func(t *testing.T) {
			t.Parallel()
			site := rig.NewSite(t)
			near, far := site.Node("near"), site.ShapedNode("far", sized(20*time.Millisecond, 100*time.Millisecond), 20*rig.Mbit)
			far.Link.Flap(3 * time.Second)
			wantAtMost(t, fmt.Sprintf("%d MiB", size/mib), far.Link.Cost(func() { transfer(near, far) }), int64(size)*115/100)
		})
	}
}

func awaitBytes(t *testing.T, count *atomic.Int64, bytes int64) {
	t.Helper()
	rig.Eventually(t, func() error {
		if n := count.Load(); n < bytes {
			return fmt.Errorf("only %d bytes have gone", n)
		}
		return nil
	})
}

func TestTransfersOutlastRestartsOfEitherSide(t *testing.T) {
	t.Parallel()
	const size = 12 * mib
	data, site := rig.Noise(1, size), rig.NewSite(t)
	// Each cut loses what is in flight, which at this rate is far less than a third.
	a, b := site.ShapedNode("a", 0, 12*rig.Mbit), site.ShapedNode("b", 0, 12*rig.Mbit)
	// The link holds still at each point, so that the restart is sure to come midway.
	interrupt := func(n *rig.Node, count *atomic.Int64) {
		for i, restart := range []func(){n.KillVenus, func() { site.Vice.Kill(); site.StartVice() }} {
			awaitBytes(t, count, int64(i+1)*size/3)
			n.Link.Cut()
			restart()
			n.Link.Restore()
		}
	}
	a.Write("f", data)
	interrupt(a, &a.Link.Up)
	a.Sync()
	wantAtMost(t, "up", a.Link.Bytes(), size*125/100)

	b.Sync()
	rig.Coda(t, "hoard", "add", b.Dir)
	interrupt(b, &b.Link.Down)
	b.Sync()
	rig.Coda(t, "hoard", "walk", b.Dir)
	wantAtMost(t, "down", b.Link.Bytes(), size*125/100)
	b.Disconnect()
	wantFile(b, "f", data)
	wantAtMost(t, "on the reader's disk", b.CacheUsage(), size+mib)
}
