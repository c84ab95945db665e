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
	size := rig.Sized(20*mib, 64*mib)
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
			atBest(t, func(t *testing.T) error {
				site := rig.NewSite(t)
				near, far := site.Node("near"), site.ShapedNode("far", rig.Sized(20*time.Millisecond, 100*time.Millisecond), 20*rig.Mbit)
				if *rig.Full {
					far.Link.Flap(3 * time.Second)
				} else {
					far.Link.FlapByBytes(3 * 20 * rig.Mbit / 8)
				}
				return atMost(t, fmt.Sprintf("%d MiB", size/mib), far.Link.Cost(func() { transfer(near, far) }), int64(size)*115/100)
			})
		})
	}
}

func TestTransfersOutlastRestartsOfEitherSide(t *testing.T) {
	t.Parallel()
	// However slow the machine, a restart loses no more than the calls under way: 8 of 1 MiB.
	// A transfer that started again would lose a third of the file, or two.
	const size, lost = 72 * mib, 8 * mib
	data, site := rig.Noise(1, size), rig.NewSite(t)
	a, b := site.Node("a", rig.Patient...), site.Node("b", rig.Patient...)
	// The link holds still at each point, so that the restart is sure to come midway.
	interrupt := func(n *rig.Node, count *atomic.Int64, start func()) {
		n.Link.SilenceAt(count, size/3)
		start()
		rig.AwaitBytes(t, count, size/3)
		n.Link.Cut()
		n.KillVenus()
		n.Link.SilenceAt(count, 2*size/3)
		rig.AwaitBytes(t, count, 2*size/3)
		n.Link.Cut()
		site.Vice.Kill()
		site.StartVice()
		n.Link.Restore()
	}
	interrupt(a, &a.Link.Up, func() { a.Save("f", data) })
	a.Sync()
	wantAtMost(t, "up", a.Link.Bytes(), size+2*lost+mib)

	b.Sync()
	interrupt(b, &b.Link.Down, func() { rig.Coda(t, "hoard", "add", b.Dir) })
	b.Sync()
	rig.Coda(t, "hoard", "walk", b.Dir)
	wantAtMost(t, "down", b.Link.Bytes(), size+2*lost+mib)
	b.Disconnect()
	wantFile(b, "f", data)
	wantAtMost(t, "on the reader's disk", b.CacheUsage(), size+mib)
}
