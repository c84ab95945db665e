package sharing

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// stall is how long a call must take to count as having waited. It is less than any wait for a
// silent link, and more than a busy machine needs.
const stall = time.Second

// stallsIn makes calls of several kinds in a directory, and returns the times of those that have waited.
func stallsIn(n *rig.Node, dir string) (stalls []time.Duration) {
	n.T.Helper()
	for i := range 3 {
		name := n.Path(fmt.Sprintf("%s/%s-%d-%d", dir, n.Name, time.Now().UnixNano(), i))
		for _, call := range []func() error{
			func() error { return write(name, os.O_CREATE|os.O_EXCL, "new") },
			func() error { return os.Mkdir(name+".d", 0o755) },
			func() error { return os.Rename(name, name+".d/moved") },
			func() error { return os.Chmod(n.Path(dir+"/f"), os.FileMode(0o600+i)) },
			func() error { return write(n.Path(dir+"/f"), os.O_TRUNC, name) },
		} {
			began := time.Now()
			rig.Check(n.T, call())
			if took := time.Since(began); took >= stall {
				stalls = append(stalls, took)
			}
		}
	}
	return stalls
}

func wantNoStall(t *testing.T, what string, stalls []time.Duration) {
	t.Helper()
	if len(stalls) > 0 {
		t.Errorf("%s: calls have waited %v", what, stalls)
	}
}

// inOwnDirectories returns two nodes that have each been writing in the directory of their name.
func inOwnDirectories(t *testing.T, flagsOfB ...string) (a, b *rig.Node) {
	t.Helper()
	site := rig.NewSite(t)
	a, b = site.Node("a"), site.Node("b", flagsOfB...)
	a.WriteAll(rig.Files{"a/f": "old", "b/f": "old", "f": "old", "lock": ""})
	converge(t, a, b)
	for range 2 { // the second round settles what the first has taken from the other node
		stallsIn(a, "a")
		stallsIn(b, "b")
	}
	converge(t, a, b)
	return a, b
}

func TestCutOffAndWeakNodesNeverWait(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flags   []string
		prepare func(*rig.Node)
	}{
		"disconnected": {nil, (*rig.Node).Disconnect},
		"cut off": {nil, func(n *rig.Node) {
			n.Link.Cut()
			n.AwaitState(control.Disconnected)
		}},
		"weak": {[]string{"--upload-limit", "100Ki"}, func(n *rig.Node) {
			n.AwaitState(control.Weak)
			n.Link.Silence() // so any question would stall
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := inOwnDirectories(t, c.flags...)
			rig.Check(t, flock.wait(a.Open("lock", os.O_RDONLY), exclusive))
			c.prepare(b)
			defer b.Link.Restore()
			wantNoStall(t, "in another node's directory", stallsIn(b, "a"))

			first, second := b.Open("lock", os.O_RDONLY), b.Open("lock", os.O_RDONLY)
			began := time.Now()
			wantError(t, "a lock that another node has", flock.try(first, exclusive), nil)
			wantError(t, "a second lock on the node", flock.try(second, exclusive), syscall.EAGAIN)
			want(t, "the locks have waited", time.Since(began) >= stall, false)
			wantWaitsFor(t, func() error { return flock.wait(second, exclusive) }, first.Close)
		})
	}
}

func TestSilentLinkStallsOneCall(t *testing.T) {
	t.Parallel()
	for _, whose := range []string{"asker", "holder"} {
		t.Run(whose, func(t *testing.T) {
			t.Parallel()
			holder, asker := inOwnDirectories(t)
			link := map[string]*rig.Link{"asker": asker.Link, "holder": holder.Link}[whose]
			link.Silence()
			defer link.Restore()
			wantNoStall(t, "where the holder has been writing", stallsIn(holder, "a"))
			wantNoStall(t, "where the asker has been writing", stallsIn(asker, "b"))

			stalls := stallsIn(asker, "a")
			if limit := rig.Sized(4*time.Second, 2*time.Second); len(stalls) > 1 || len(stalls) == 1 && stalls[0] > limit {
				t.Errorf("in the holder's directory calls have waited %v, want one at most, for up to %s", stalls, limit)
			}
			wantNoStall(t, "afterwards, in the asker's directory", stallsIn(asker, "b"))
			wantNoStall(t, "afterwards, at the top", stallsIn(asker, "."))
		})
	}
}

// wait is an element of the waits in `coda status -o json`, whose spelling scripts rely on.
type wait struct {
	Path  string    `json:"path"`
	For   string    `json:"for"`
	Node  string    `json:"node"`
	Since time.Time `json:"since"`
}

func waitsOf(n *rig.Node) []wait {
	n.T.Helper()
	var status struct {
		Waits []wait `json:"waits"`
	}
	rig.Check(n.T, json.Unmarshal([]byte(rig.Coda(n.T, "status", n.Dir, "-o", "json")), &status))
	return status.Waits
}

func TestStatusShowsAWaitingCall(t *testing.T) {
	t.Parallel()
	// Each makes a call on b wait for a.
	for name, block := range map[string]func(a, b *rig.Node) (call func() error, release func()){
		"a lock": func(a, b *rig.Node) (func() error, func()) {
			held, wanted := a.Open("a/f", os.O_RDONLY), b.Open("a/f", os.O_RDONLY)
			rig.Check(a.T, flock.wait(held, exclusive))
			return func() error { return flock.wait(wanted, exclusive) }, func() { rig.Check(a.T, held.Close()) }
		},
		"a write": func(a, b *rig.Node) (func() error, func()) {
			a.Link.Shape(0, rig.Mbit) // the holder shows that it is alive, and has seconds of data to send
			a.Write("a/f", rig.Noise(1, 512<<10))
			return func() error { return write(b.Path("a/f"), os.O_TRUNC, "new") }, func() { a.Link.Shape(0, 0) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := inOwnDirectories(t)
			call, release := block(a, b)
			began := time.Now()
			hasEnded, finish := begin(t, call)
			var waits []wait
			rig.Eventually(t, func() error {
				if hasEnded() {
					t.Fatalf("the call has ended, and the status has shown only %+v", waits)
				}
				if waits = waitsOf(b); len(waits) != 1 || waits[0].Node != "a" {
					return errors.New("the status shows no wait for node a")
				}
				return nil
			})
			if w := waits[0]; w.Path != "a/f" || w.For == "" || w.Since.Before(began.Add(-time.Second)) || w.Since.After(time.Now()) {
				t.Errorf("the status shows %+v for a call on a/f that began at %s", w, began)
			}
			release()
			finish()
			want(t, "the waits afterwards", len(waitsOf(b)), 0)
		})
	}
}
