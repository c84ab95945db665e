package simulation

import (
	"cmp"
	"context"
	"errors"
	"math"
	"path"
	"slices"
	"time"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

var events = rapid.SampledFrom([]string{
	"round", "round", "round", "refresh", "refresh", "look", "flap", "flap",
	"lossy round", "lossy round", "busy round", "busy round", "restart", "crash", "evict", "trim", "age",
})

// event lets something happen to a node that none of its programs has asked
// for. meanwhile is what they do if it happens to take time.
func (n *node) event(meanwhile func()) {
	t := n.world.t
	event := events.Draw(t, "event")
	t.Logf("%s: %s", n.name, event)
	k := watchKernel(n)
	var err error
	switch event {
	case "round":
		err = n.round()
	case "refresh":
		err = n.refresh()
	case "look":
		n.walk()
	case "flap":
		n.online = !n.online
	case "lossy round":
		err = n.lossyRound()
	case "busy round":
		err = n.busyRound(func() {
			k.lose()
			meanwhile()
		})
	case "restart", "crash":
		k.lose()
		n.restart(event == "crash")
	case "age":
		n.age()
	case "trim":
		n.world.trimHistory(n.ID())
	case "evict":
		err = n.evict()
	}
	if !errors.Is(err, protocol.ErrUnavailable) {
		check(t, err)
	}
	k.verify()
}

// lossyRound is a round in which the link fails at some moment.
func (n *node) lossyRound() error {
	return n.disturbedRound(func(int) error { return errLinkDown })
}

// busyRound is a round in which meanwhile runs at two moments.
func (n *node) busyRound(meanwhile func()) error {
	return n.disturbedRound(func(earlier int) error {
		if earlier < 2 {
			meanwhile()
		}
		return nil
	})
}

// disturbedRound runs disturb before and after each call to Vice, from some call on.
func (n *node) disturbedRound(disturb func(earlier int) error) error {
	calm := rapid.IntRange(0, 5).Draw(n.world.t, "moment")
	var failure any // rapid fails by panicking, and hears that only on the test's goroutine
	n.during = func() (err error) {
		defer func() {
			if failure = cmp.Or(failure, recover()); failure != nil {
				err = errLinkDown
			}
		}()
		if calm--; calm < 0 {
			return disturb(-1 - calm)
		}
		return nil
	}
	err := n.round()
	if n.during = nil; failure != nil {
		panic(failure)
	}
	return err
}

func (n *node) evict() error {
	return errors.Join(n.Evict(priority.Victims{Scale: n.config.Space.Scale(), Below: priority.AboveCopies, Guarantee: priority.Guarantee{Tier: math.MaxInt}}, 1<<40, 1<<60), n.Tick(time.Now().Add(10*time.Second)))
}

// age is as on a weak link: the updates so far are due, and later ones must wait.
func (n *node) age() {
	n.Outbox.SetLinkRate(time.Now(), n.rate, time.Hour)
	n.Outbox.SendNow()
}

// useHandles opens a file and keeps it open, or goes on with one that is.
func (n *node) useHandles() {
	t := n.world.t
	if len(n.handles) == 0 || rapid.IntRange(0, 4).Draw(t, "another") == 0 {
		o := drawOp(t, n)
		_, err := n.create(o.path, o.number)
		t.Logf("%s: opens %s for #%d: %v", n.name, o.path, o.number, err)
		return
	}
	i := rapid.IntRange(0, len(n.handles)-1).Draw(t, "handle")
	h, action := n.handles[i], rapid.SampledFrom([]string{"close", "fsync", "write", "write and fsync"}).Draw(t, "action")
	t.Logf("%s: handle %d: %s #%d", n.name, i, action, n.world.versions.next())
	h.finishAll()
	if action == "write" || action == "write and fsync" {
		h.write(n.world.versions.last)
	}
	if action == "close" {
		h.close()
	} else if action != "write" {
		check(t, n.Fsync(ctx, h.node))
	}
}

// kernel has cached all that a node shows, and forgets only what it is told to.
type kernel struct {
	n       *node
	entries []entry
	listed  []volume.Node
	volume.Invalidation
	lost bool
}

func watchKernel(n *node) *kernel {
	k := &kernel{n: n}
	k.entries, k.listed = n.walkCached()
	n.Attach(k)
	return k
}

func (k *kernel) Invalidate(i volume.Invalidation) {
	k.Names, k.Nodes = append(k.Names, i.Names...), append(k.Nodes, i.Nodes...)
}

func (k *kernel) Settle(context.Context) error { return nil }
func (k *kernel) Shed([]volume.Node) bool      { return false }
func (k *kernel) Holds(volume.Node) bool       { return false }

// lose gives up the comparison: programs have made changes of their own.
func (k *kernel) lose() { k.lost = true }

// verify checks that whatever the kernel still believes is true.
func (k *kernel) verify() {
	n := k.n
	if n.Attach(nil); k.lost {
		return
	}
	type name struct {
		dir  volume.Node
		base string
	}
	forgotten := map[name]bool{}
	for _, told := range k.Names {
		forgotten[name{told.Dir, told.Name}] = true
	}
	before := map[name]entry{}
	for _, e := range k.entries {
		before[name{e.dir, path.Base(e.path)}] = e
	}
	now, listed := n.walkCached()
	for _, e := range now {
		at := name{e.dir, path.Base(e.path)}
		old, known := before[at]
		delete(before, at)
		if !forgotten[at] && !old.Volatile && slices.Contains(k.listed, e.dir) && old.Node != e.Node {
			n.world.t.Fatalf("the kernel of %s is not told that %s has changed", n.name, e.path)
		}
		told := slices.ContainsFunc(k.Nodes, func(p volume.Placed) bool { return p.Node == e.Node })
		// The clocks here are false, so logging an open file's writes dates them anew.
		told = told || slices.ContainsFunc(n.handles, func(h *handle) bool { return h.node == e.Node })
		old.Bytes = e.Bytes // the room that a file takes here comes and goes with its copy
		if known && old.Node == e.Node && !told && !old.Volatile && old.Attr != e.Attr {
			n.world.t.Fatalf("the kernel of %s is not told that %s went from %+v to %+v", n.name, e.path, old.Attr, e.Attr)
		}
	}
	for at, gone := range before {
		if !forgotten[at] && slices.Contains(listed, at.dir) {
			n.world.t.Fatalf("the kernel of %s is not told that %s has gone", n.name, gone.path)
		}
	}
}
