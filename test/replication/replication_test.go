package replication

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/rig"
)

var (
	seed   = flag.Uint64("seed", 1, "chooses the order of the faults, their victims and the work")
	rounds = flag.Int("rounds", 1, "how often each fault happens")
)

// A fault strikes a member and returns its cure. In between, the group must go
// on committing.
var faults = map[string]func(g rig.Group, victim *rig.Member, random *rand.Rand) (cure func()){
	"kill -9": func(_ rig.Group, victim *rig.Member, _ *rand.Rand) func() {
		victim.Kill()
		return func() { victim.Start() }
	},
	"kill -9 of all, but one returns late": func(g rig.Group, victim *rig.Member, _ *rand.Rand) func() {
		for _, m := range g {
			m.Signal(syscall.SIGKILL)
		}
		for _, m := range g.Without(victim) {
			m.Kill()
			m.Start()
		}
		victim.Kill()
		return func() { victim.Start() }
	},
	"pause": func(_ rig.Group, victim *rig.Member, _ *rand.Rand) func() {
		victim.Signal(syscall.SIGSTOP)
		return func() { victim.Signal(syscall.SIGCONT) }
	},
	"partition":            func(g rig.Group, victim *rig.Member, _ *rand.Rand) func() { return partition(g, victim, true, true) },
	"partition, calls out": func(g rig.Group, victim *rig.Member, _ *rand.Rand) func() { return partition(g, victim, true, false) },
	"partition, calls in":  func(g rig.Group, victim *rig.Member, _ *rand.Rand) func() { return partition(g, victim, false, true) },
	"wiped disk": func(_ rig.Group, victim *rig.Member, _ *rand.Rand) func() {
		victim.Kill()
		rig.Check(victim.T, os.RemoveAll(victim.Data))
		victim.Start()
		return func() {}
	},
	"old copy of a disk": oldDisk,
	"flipped bytes": func(_ rig.Group, victim *rig.Member, random *rand.Rand) func() {
		for range 20 {
			packs := packsOf(victim)
			flip(victim.T, packs[random.IntN(len(packs))], random)
		}
		return func() { scrub(victim) }
	},
}

// partition makes the packets of victim's calls to the others vanish, or of theirs to it.
func partition(g rig.Group, victim *rig.Member, out, in bool) (cure func()) {
	var links []*rig.Link
	for _, other := range g.Without(victim) {
		if out {
			links = append(links, victim.Links[other])
		}
		if in {
			links = append(links, other.Links[victim])
		}
	}
	for _, link := range links {
		link.Silence()
	}
	return func() {
		for _, link := range links {
			link.Restore()
		}
	}
}

func flip(t testing.TB, path string, random *rand.Rand) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	rig.Check(t, err)
	defer file.Close()
	info, err := file.Stat()
	rig.Check(t, err)
	b, at := make([]byte, 1), random.Int64N(info.Size())
	_, err = file.ReadAt(b, at)
	rig.Check(t, err)
	_, err = file.WriteAt([]byte{^b[0]}, at)
	rig.Check(t, err)
}

func scrub(m *rig.Member) {
	rig.Eventually(m.T, func() error {
		output, err := rig.Run(rig.Command(m.At("vice", "scrub", "-o", "json")...))
		var found protocol.Scrub
		if json.Unmarshal([]byte(output), &found) == nil && found.Lost > 0 {
			m.T.Fatalf("%s could not repair its chunks: %+v", m.Name, found)
		}
		return err
	})
}

// writer is an application on a node. No call of its may ever fail.
type writer struct {
	node  *rig.Node
	files rig.Files // as they were at the last sync
	syncs atomic.Int64
}

func (w *writer) run(stop <-chan struct{}, random *rand.Rand) {
	for n := 0; ; n++ {
		select {
		case <-stop:
			return
		case <-time.After(100 * time.Millisecond): // only to leave the machine to others
		}
		changes := rig.Files{
			fmt.Sprintf("%s-%d", w.node.Name, n):                    rig.Noise(random.Uint64(), 1+random.IntN(300<<10)),
			fmt.Sprintf("%s-again-%d", w.node.Name, random.IntN(3)): rig.Noise(random.Uint64(), 1+random.IntN(20<<10)),
		}
		var err error
		for name, contents := range changes {
			if err == nil {
				err = os.WriteFile(w.node.Path(name), []byte(contents), 0o644)
			}
		}
		if err == nil {
			_, err = rig.Run(rig.Command("sync", w.node.Dir, "--timeout", rig.Patience.String()))
		}
		if err != nil {
			w.node.T.Errorf("node %s: %v", w.node.Name, err)
			return
		}
		maps.Copy(w.files, changes)
		w.syncs.Add(1)
	}
}

// load is the work that goes on during the faults.
type load struct {
	t       testing.TB
	writers []*writer
	history *history
	first   register
	end     func()
}

func startLoad(t testing.TB, g rig.Group) *load {
	t.Helper()
	g[0].Coda("volume", "create", "register")
	client, err := rpc.Dial(t.Context(), g.Addresses(), insecure)
	rig.Check(t, err)
	defer client.Close()
	l := &load{t: t, history: &history{t: t, servers: g.Addresses(), began: time.Now()}}
	l.history.volume, err = client.Volume(t.Context(), "register")
	rig.Check(t, err)
	l.first, err = l.history.read(t.Context(), client)
	rig.Check(t, err)

	var running sync.WaitGroup
	stop := make(chan struct{})
	for i, name := range []string{"x", "y"} {
		w := &writer{node: g.Mount(name), files: rig.Files{}}
		l.writers = append(l.writers, w)
		running.Go(func() { w.run(stop, rand.New(rand.NewPCG(*seed, uint64(10+i)))) })
	}
	for i := range 3 {
		running.Go(func() { l.history.run(stop, i, rand.New(rand.NewPCG(*seed, uint64(20+i)))) })
	}
	l.end = sync.OnceFunc(func() {
		close(stop)
		running.Wait()
	})
	t.Cleanup(l.end)
	return l
}

// awaitProgress waits until every node has written and synced anew.
func (l *load) awaitProgress() {
	l.t.Helper()
	operations, syncs := l.history.length(), []int64{l.writers[0].syncs.Load(), l.writers[1].syncs.Load()}
	rig.Eventually(l.t, func() error {
		for i, w := range l.writers {
			if w.syncs.Load() < syncs[i]+2 && !l.t.Failed() {
				return fmt.Errorf("node %s does not sync", w.node.Name)
			}
		}
		if l.history.length() < operations+10 && !l.t.Failed() {
			return fmt.Errorf("the history stays at %d operations", l.history.length())
		}
		return nil
	})
	if l.t.Failed() {
		l.t.FailNow()
	}
}

func TestFaults(t *testing.T) {
	rig.NeedFUSE(t)
	t.Logf("seed %d", *seed)
	random := rand.New(rand.NewPCG(*seed, 0))
	g := rig.StartLinkedGroup(t)
	work := startLoad(t, g)
	work.awaitProgress()
	rotting := startRot(t, g)

	names := slices.Repeat(slices.Sorted(maps.Keys(faults)), *rounds)
	random.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	for i, name := range names {
		// Two faults in three strike the leader.
		victim, role := g.Settle(), "the leader"
		if i%3 == 2 {
			victim, role = g.Without(victim)[random.IntN(2)], "a follower"
		}
		t.Logf("%s: %s, %s", name, victim.Name, role)
		cure := faults[name](g, victim, rand.New(rand.NewPCG(*seed, random.Uint64())))
		func() {
			defer cure()
			work.awaitProgress()
			rotting.strike()
		}()
	}
	endWithOldDisks(g, work)

	// A new node has no cache that could hide a loss.
	want := rotting.end()
	for _, w := range work.writers {
		maps.Copy(want, w.files)
		w.node.Process.Stop()
	}
	g.Settle()
	witness := g.Mount("witness")
	witness.Sync()
	witness.WantTree(want)
	witness.Process.Stop()
	wantIdentical(g)

	t.Logf("%d files, %d operations", len(want), work.history.length())
	if result := porcupine.CheckOperationsTimeout(registerModel(work.first), work.history.operations, rig.Patience); result != porcupine.Ok {
		t.Errorf("the history of commits is not linearizable: %s", result)
	}
}

// BenchmarkFailover measures from the death of the leader to the next synced write.
func BenchmarkFailover(b *testing.B) {
	rig.NeedFUSE(b)
	g := rig.StartGroup(b)
	node := g.Mount("x")
	for b.Loop() {
		b.StopTimer()
		leader := g.Settle()
		node.Sync()
		b.StartTimer()
		leader.Kill()
		node.Append("f", "more")
		node.Sync()
		b.StopTimer()
		leader.Start()
		b.StartTimer()
	}
}
