package simulation

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// With the ordering Independent, Vice need only have whole files, and all in the end.
func TestViceHasWhatAPowerCutCouldHaveLeft(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		m := newMachine(t)
		t.Repeat(map[string]func(*rapid.T){
			"work":      func(*rapid.T) { m.step() },
			"more work": func(*rapid.T) { m.work() },
			"event":     func(*rapid.T) { m.event() },
		})
		m.sync()
		for len(m.open) > 0 {
			m.close(m.open[0])
		}
		for !m.fits() {
			m.remove(rapid.SampledFrom(m.pathsOf(tree.File)).Draw(t, "file"))
		}
		m.sync()
		check(t, m.timeline.checkLatest(m.look(m.node), none))
		if conflicts := m.node.world.conflicts(m.node.ID()); len(conflicts) > 0 {
			t.Fatalf("a node is in conflict with itself: %+v", conflicts)
		}
	})
}

func none(*inode) bool { return false }
func all(*inode) bool  { return true }

// machine is the one writer of a volume: a program, its node and its disk.
type machine struct {
	program
	disk  *disk
	boots int
	// atVice is what Vice had after the last commit, and read the contents that have been read there.
	atVice view
	read   map[content.Ref][]byte
}

// largeScale makes files of many chunks, which are sent by their changed ranges.
const largeScale = 40_000

var (
	fullVolume = regexp.MustCompile(`level=WARN .*(capacity|full|room|damaged copy|loss of power)`)
	tornBlob   = regexp.MustCompile(`level=WARN .*(damaged copy|loss of power)`)
)

func newMachine(t *rapid.T) *machine {
	w := newWorld(t)
	m := &machine{read: map[content.Ref][]byte{}}
	m.program = program{t: t, timeline: newTimeline(), scale: 1, calls: rapid.SampledFrom(callMixes.Draw(t, "calls"))}
	if rapid.IntRange(0, 40).Draw(t, "scale") == 20 { // rarely, since those histories are slow
		m.scale = largeScale
	}
	if rapid.IntRange(0, 3).Draw(t, "bounded") == 3 {
		w.settings.Capacity = int64(m.scale * rapid.IntRange(longestWrite, 4*longestWrite).Draw(t, "capacity"))
	}
	w.checkFiles = m.checkVice
	m.disk = newDisk(t, 8*m.scale)
	m.node = w.newNodeWith("writer", w.newVolume("v"), func(config *volume.Config) {
		config.DB, config.Unsynced = m.disk.store, m.disk.unsynced
		config.IsAtomic = func() bool { return m.timeline.isAtomic }
	})
	m.node.rate = rapid.SampledFrom([]int64{1, 0}).Draw(t, "rate")
	if w.settings.Capacity > 0 {
		m.node.complaints.excused.Store(fullVolume)
	}
	t.Cleanup(m.die)
	m.mount()
	check(t, m.disk.store.Sync())
	return m
}

func (m *machine) work() {
	for range rapid.IntRange(1, 3).Draw(m.t, "calls") {
		m.step()
	}
}

var machineEvents = rapid.SampledFrom([]string{
	"round", "busy round", "round", "busy round", "lossy round", "sync", "power loss", "store sync", "crash", "kept crash",
	"round", "busy round", "lossy round", "restart", "flap", "half a minute", "age", "evict", "refresh", "blob sync",
	"age", "atomically",
})

// event lets something happen that the program has not asked for.
func (m *machine) event() {
	n, event := m.node, machineEvents.Draw(m.t, "event")
	m.t.Logf("%s", event)
	var err error
	switch event {
	case "round":
		err = n.round()
	case "busy round":
		err = n.busyRound(func() {
			m.work()
			m.t.Logf("the round goes on")
			if len(n.epochs) > 0 { // later epochs are cut while the first is on its way
				check(m.t, n.cut())
			}
		})
	case "lossy round":
		err = n.lossyRound()
	case "sync":
		m.sync()
	case "power loss":
		m.losePower()
	case "store sync":
		err = m.disk.store.Sync()
		m.timeline.secure()
	case "blob sync":
		err = m.disk.unsynced.SyncFilled()
	case "crash", "restart":
		m.restart(event == "crash")
	case "kept crash":
		m.crashUnderKeeper()
	case "atomically":
		m.setAtomic(!m.timeline.isAtomic)
	case "flap":
		n.online = !n.online
	case "half a minute":
		err = n.Tick(time.Now().Add(30 * time.Second))
	case "age":
		n.age()
	case "evict":
		err = n.evict()
	case "refresh":
		err = n.refresh()
	}
	if !errors.Is(err, protocol.ErrUnavailable) {
		check(m.t, err)
	}
}

// setAtomic starts or ends a command of `coda atomically`.
func (m *machine) setAtomic(isAtomic bool) {
	wasAtomic := m.timeline.isAtomic
	m.timeline.isAtomic = isAtomic
	if isAtomic {
		check(m.t, m.node.BeginStep())
		return
	}
	check(m.t, m.node.EndStepIfOver(ctx))
	if wasAtomic {
		m.timeline.oweAll()
	}
}

// mount starts a mount that can outlive Venus.
func (m *machine) mount() {
	token, err := m.node.KeepMount()
	check(m.t, err)
	m.node.config.Resumed = volume.Resumed{Token: token}
	m.node.Outbox.SetLinkRate(time.Now(), m.node.rate, 0)
	m.timeline.isAtomic = false // a command ends with its mount
	check(m.t, m.node.EndStepIfOver(ctx))
}

// crashUnderKeeper replaces Venus, of which the program notices nothing.
func (m *machine) crashUnderKeeper() {
	resumed := &m.node.config.Resumed
	resumed.Handles = nil
	for _, d := range m.open {
		resumed.Handles = append(resumed.Handles, d.Handle)
	}
	m.node.restart(true)
}

// restart ends the program, the mount and Venus. Only drafts may be undone.
func (m *machine) restart(crash bool) {
	m.die()
	m.node.config.Resumed = volume.Resumed{}
	m.node.restart(crash)
	m.mount()
	v := m.look(m.node)
	check(m.t, m.timeline.checkLatest(v, func(i *inode) bool { return i.isDraft }))
	m.timeline.adopt(v, all)
}

func (m *machine) losePower() {
	n := m.node
	m.die()
	n.Abort()
	m.disk.losePower(n.config.Blobs)
	m.boots++
	n.config.Resumed, n.config.Mounting.Boot = volume.Resumed{}, fmt.Sprint(m.boots)
	n.complaints.excused.CompareAndSwap(nil, tornBlob)
	n.start()
	check(m.t, m.disk.store.Resume())
	m.mount()
	v := m.look(n)
	check(m.t, m.timeline.rewind(v))
	m.timeline.adopt(v, all)
	m.timeline.secure()
}

// fits reports whether Vice has room for the tree as it is now.
func (m *machine) fits() bool {
	capacity := m.node.world.settings.Capacity
	return capacity == 0 || int64(m.timeline.size()*m.scale) <= capacity
}

// sync does what `coda sync` does. If the tree fits, the log must drain without a long wait.
func (m *machine) sync() {
	n := m.node
	n.online = true
	m.setAtomic(false)
	n.Outbox.SetLinkRate(time.Now(), n.rate, 0)
	for _, d := range slices.Clone(m.open) {
		if d.inode.hasFailed {
			m.close(d) // until then nobody can say what Vice should have
		}
	}
	if !m.fits() {
		check(m.t, n.round())
		return
	}
	_, err := n.Publish(ctx)
	check(m.t, err)
	m.timeline.oweAll()
	for rounds := 0; n.Pending() > 0; rounds++ {
		if rounds == 50 {
			unsent, _ := n.Outbox.Unsent()
			m.t.Fatalf("the log does not drain, although its result fits: %+v", unsent)
		}
		if rounds > 3 { // a file that has changed under its upload waits an instant
			check(m.t, n.Tick(time.Now().Add(time.Second)))
		}
		check(m.t, n.round())
	}
	if err := m.timeline.checkLatest(m.atVice, (*inode).isOnlyEmptied); err != nil {
		m.t.Fatalf("at Vice after a sync, %v", err)
	}
}

// checkVice runs after each commit.
func (m *machine) checkVice(id tree.ID, objects objectMap) {
	m.atVice = view{}
	for _, o := range objects {
		if o.ID == tree.Root {
			continue
		}
		var paths []string
		for _, link := range o.Links {
			paths = append(paths, tree.Path(objects, link))
		}
		got := sighting{traits: traits{o.Kind, o.Mode, o.Target, o.Get(noteAttribute).Bytes}, firstName: slices.Min(paths)}
		if m.read[o.Content] == nil {
			data, err := content.ReadAll(ctx, m.node.world.vice.Chunks(id), o.Content)
			check(m.t, err)
			m.read[o.Content] = m.unscale(got.firstName, data)
		}
		got.data = m.read[o.Content]
		for _, name := range paths {
			m.atVice[name] = got
		}
	}
	if m.node.world.settings.Ordering == protocol.Independent {
		check(m.t, m.timeline.checkWhole(m.atVice))
	} else {
		check(m.t, m.timeline.checkOrdered(m.atVice))
	}
}
