package crash

import (
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

var everyPoint = flag.Bool("every-point", false, "crash at every failure point, and not only at the main ones and a sample")

// work takes files through every step from a system call to Vice, and back.
type work struct {
	a, b *rig.Node
	dir  string
	// states are those that each file has had since the last that was durable.
	states map[string][]string
}

func (w *work) path(name string) string { return w.a.Path(filepath.Join(w.dir, name)) }

// may notes states that a file is about to have.
func (w *work) may(name string, states ...string) {
	name = filepath.Join(w.dir, name)
	if w.states[name] == nil {
		w.states[name] = []string{absent}
	}
	w.states[name] = append(w.states[name], states...)
}

// durable notes that the files that start with prefix are so, unless err is set.
func (w *work) durable(prefix string, err error) error {
	for name, states := range w.states {
		if err == nil && strings.HasPrefix(name, filepath.Join(w.dir, prefix)) {
			w.states[name] = states[len(states)-1:]
		}
	}
	return err
}

func syncNode(n *rig.Node) error {
	// The command fails when Venus dies under it, and programs do not.
	for {
		_, err := rig.Run(rig.Command("sync", n.Dir, "--timeout", rig.Patience.String()))
		if err == nil || syscall.Statfs(n.Dir, new(syscall.Statfs_t)) != nil || strings.Contains(err.Error(), rig.Patience.String()) {
			return err
		}
	}
}

// connected tries a call again for as long as it is a miss while Vice is down, which rightly fails.
func connected(n *rig.Node, call func() error) error {
	err := call()
	for started := time.Now(); errors.Is(err, syscall.ETIMEDOUT) && time.Since(started) < rig.Patience; {
		if err = syncNode(n); err == nil {
			err = call()
		}
	}
	return err
}

func (w *work) run() error {
	fresh := func(seed int) string {
		return w.dir + rig.Noise(uint64(seed), 10<<10) + rig.Noise(uint64(crc32.ChecksumIEEE([]byte(w.dir))), 40<<10)
	}
	put := func(name string, flags int, contents string, sync bool, states ...string) func() error {
		return func() error {
			w.may(name, states...)
			if err := write(w.path(name), flags, contents, sync); err != nil || !sync {
				return err
			}
			return w.durable(name, nil)
		}
	}
	for _, step := range []func() error{
		func() error { return os.Mkdir(w.path(""), 0o755) },
		put("f", 0, fresh(1), false, "", fresh(1)),
		put("g", 0, fresh(2), true, "", fresh(2)),
		put("log", os.O_APPEND, "1\n", true, "", "1\n"),
		put("old", 0, "old", false, "", "old"),
		func() error { return w.durable("", syncNode(w.a)) },
		put("f", os.O_TRUNC, fresh(3), false, fresh(3)),
		put("tmp", 0, fresh(4), false, "", fresh(4)),
		func() error {
			w.may("g", fresh(4))
			w.may("tmp", absent)
			w.may("old", absent)
			return errors.Join(os.Rename(w.path("tmp"), w.path("g")), os.Remove(w.path("old")), os.Chmod(w.path("f"), 0o600))
		},
		put("log", os.O_APPEND, "2\n", true, "1\n2\n"),
		func() error {
			w.may("theirs", fresh(5))
			theirs := func() error { return write(w.b.Path(filepath.Join(w.dir, "theirs")), 0, fresh(5), false) }
			return errors.Join(syncNode(w.b), connected(w.b, theirs), w.durable("theirs", syncNode(w.b)))
		},
		func() error { return w.durable("", syncNode(w.a)) },
		func() error {
			var data []byte
			err := connected(w.a, func() (err error) {
				data, err = os.ReadFile(w.path("theirs"))
				return err
			})
			if err == nil && string(data) != fresh(5) {
				err = fmt.Errorf("the other node's file has %s", describe(string(data)))
			}
			return err
		},
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// ordeal repeats work and crashes a process at each point that it passes.
type ordeal struct {
	*testing.T
	site *rig.Site
	a, b *rig.Node
	trap *trap
	// crash ends the process and brings it back. It calls wait if that ends the work.
	crash func(at point, wait func())

	states  map[string][]string
	crashes []string
}

// newOrdeal sets a trap for the process that will use dir. Unless all are asked
// for, it takes the points that have one of steps in their names, and one in oneIn.
func newOrdeal(t *testing.T, dir string, oneIn uint32, steps ...string) *ordeal {
	t.Helper()
	t.Parallel()
	o := &ordeal{T: t, site: rig.NewSite(t), states: map[string][]string{}}
	o.trap = newTrap(t, filepath.Join(o.site.Dir, dir), func(name string) bool {
		return *everyPoint || crc32.ChecksumIEEE([]byte(name))%oneIn == 0 ||
			slices.ContainsFunc(steps, func(step string) bool { return strings.HasPrefix(name, step) })
	})
	t.Cleanup(func() {
		t.Logf("crashed at %d points:\n%s", len(o.crashes), strings.Join(o.crashes, "\n"))
		for _, step := range steps {
			if !t.Failed() && !slices.ContainsFunc(o.crashes, func(name string) bool { return strings.HasPrefix(name, step) }) {
				t.Errorf("there was no crash at %q", step)
			}
		}
	})
	return o
}

// run goes on until a whole piece of work has passed no new point.
func (o *ordeal) run() {
	for round, before := 0, -1; len(o.crashes) > before && !o.Failed(); round++ {
		before = len(o.crashes)
		w := &work{a: o.a, b: o.b, dir: fmt.Sprintf("%03d", round), states: map[string][]string{}}
		o.endure(w)
		o.a.Sync()
		o.b.Sync()
		wantOneOf(o.T, o.a.Folder, w.states)
		for name := range w.states { // which state it is, is now settled
			if data, err := os.ReadFile(o.a.Path(name)); err == nil {
				w.states[name] = []string{string(data)}
			}
		}
		wantOneOf(o.T, o.b.Folder, w.states)
		maps.Copy(o.states, w.states)
	}
	wantOneOf(o.T, o.site.Node("new").Folder, o.states)
	wantNoConflicts(o.T, o.b)
	o.a.Process.Stop()
	o.site.Vice.Stop()
	wantSound(o.T, "--cache", o.a.Cache)
	wantSound(o.T, "--data", filepath.Join(o.site.Dir, "vice"))
}

func (o *ordeal) endure(w *work) {
	done := make(chan error, 1)
	o.trap.arm(true)
	go func() { done <- w.run() }()
	for working := true; working; {
		select {
		case at := <-o.trap.caught:
			o.crashes = append(o.crashes, at.Name)
			o.crash(at, func() { _, working = <-done, false })
			o.trap.arm(working)
		case err := <-done:
			if o.trap.arm(false); len(o.trap.caught) > 0 {
				done <- err
				continue
			}
			rig.Check(o.T, err)
			working = false
		}
	}
}

var venusSteps = []string{
	"committed in publishPaused from", "about to seal in publishPaused from", "drained the store's buffer", "synced the blobs", "committed in freeze",
	"called PutChunks", "about to call Reintegrate", "called Reintegrate", "committed in settle",
}

func TestVenusKilledAtEachStep(t *testing.T) {
	o := newOrdeal(t, "a-cache", 5, venusSteps...)
	o.a, o.b = o.site.Node("a"), o.site.Node("b")
	o.crash = func(at point, _ func()) { rig.Check(t, syscall.Kill(at.Pid, syscall.SIGKILL)) }
	o.run()
}

func TestVenusLosesPowerAtEachStep(t *testing.T) {
	o := newOrdeal(t, "a-cache", 16, "synced the blobs in Fsync", "about to call Reintegrate", "called Reintegrate", "committed in settle")
	a, disk := nodeOnDisk(t, o.site)
	o.a, o.b = a, o.site.Node("b")
	o.crash = func(_ point, wait func()) {
		flushAllButContents(t, disk)
		rig.Check(t, disk.Fail())
		a.Crash()
		wait()
		reboot(t, a, disk)
	}
	o.run()
}

var viceSteps = []string{"wrote a pack", "committed in StoreLogs", "synced the store in StoreLogs", "committed in Apply"}

func TestViceCrashesAtEachStep(t *testing.T) {
	t.Parallel()
	for name, losesPower := range map[string]bool{"killed": false, "loses power": true} {
		t.Run(name, func(t *testing.T) {
			o := newOrdeal(t, "vice", 4, viceSteps...)
			site := rig.Folder{T: t, Dir: o.site.Dir}
			o.site.Vice.Stop()
			site.Rename("vice", "moved")
			disk := rig.NewDisk(t, site.Path("vice"))
			site.Shell("rm moved/ballast; mv moved/* vice; sync -f vice")
			o.site.StartVice()
			o.a, o.b = o.site.Node("a"), o.site.Node("b")
			o.crash = func(point, func()) {
				if losesPower {
					rig.Check(t, disk.Fail())
				}
				if o.site.Vice.Kill(); losesPower {
					disk.Restore()
				}
				o.site.StartVice()
				o.a.Reconnect()
				o.b.Reconnect()
			}
			o.run()
		})
	}
}
