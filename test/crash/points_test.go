package crash

import (
	"bufio"
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"path"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/failpoint"
	"github.com/kubecoda/kubecoda/test/rig"
)

// A test that listens at DIR+pointsSuffix hears of every failure point that the
// process with that directory passes, and the process waits for its answer.
const pointsSuffix = ".points"

// point is a failure point that a process has reached.
type point struct {
	// Name is the point's label and the functions that it is reached from.
	Name        string
	Pid, Parent int
}

// reportPoints runs in a test binary that acts as the coda command.
func reportPoints() {
	i := slices.IndexFunc(os.Args, func(arg string) bool { return arg == "--cache" || arg == "--data" })
	if i < 0 || os.Args[1] == "fsck" {
		return
	}
	test, err := net.Dial("unix", os.Args[i+1]+pointsSuffix)
	if err != nil {
		return
	}
	var mu sync.Mutex
	failpoint.Watch(func(label string) {
		mu.Lock()
		defer mu.Unlock()
		if json.NewEncoder(test).Encode(point{Name: label + " in " + callers(), Pid: os.Getpid(), Parent: os.Getppid()}) == nil {
			_, _ = test.Read(make([]byte, 1))
		}
	})
}

// plumbing is the functions that every step goes through.
var plumbing = regexp.MustCompile(`/(kv|metadata|failpoint|blob|rpc|vicepb|crash)\.|\.([oO]nce|update|write|create|withListings|believe|scan)$|\.(func|deferwrap|gowrap)\d|-fm$`)

// callers names the step that is under way.
func callers() string {
	var names []string
	stack := make([]uintptr, 64)
	frames := runtime.CallersFrames(stack[:runtime.Callers(2, stack)])
	for more := true; more && len(names) < 2; {
		var frame runtime.Frame
		if frame, more = frames.Next(); strings.Contains(frame.Function, "/kubecoda/") && !plumbing.MatchString(frame.Function) {
			names = append(names, path.Ext(frame.Function)[1:])
		}
	}
	return strings.Join(names, " from ")
}

// trap stops the process that uses a directory at each point, once.
type trap struct {
	// caught has a process that waits at a point. It is not let go.
	caught chan point
	wanted func(name string) bool

	mu    sync.Mutex
	armed bool
	met   map[string]bool
}

func newTrap(t *testing.T, dir string, wanted func(name string) bool) *trap {
	t.Helper()
	listener, err := net.Listen("unix", dir+pointsSuffix)
	rig.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	p := &trap{caught: make(chan point, 1), wanted: wanted, met: map[string]bool{}}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go p.serve(conn)
		}
	}()
	return p
}

func (p *trap) serve(conn net.Conn) {
	defer conn.Close()
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		var at point
		if json.Unmarshal(lines.Bytes(), &at) != nil || !p.catch(at) {
			_, _ = conn.Write([]byte{1})
		}
	}
}

func (p *trap) catch(at point) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.armed || p.met[at.Name] || !p.wanted(at.Name) {
		return false
	}
	p.met[at.Name], p.armed = true, false
	p.caught <- at
	return true
}

// arm lets the trap catch one more process, or none.
func (p *trap) arm(armed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.armed = armed
}

// await returns once a process has been caught.
func (p *trap) await(t *testing.T) {
	t.Helper()
	select {
	case <-p.caught:
	case <-time.After(rig.Patience):
		t.Fatal("no process has come to the failure point")
	}
}

func TestOnlyTestsWatchFailurePoints(t *testing.T) {
	t.Parallel()
	found, err := rig.Run(exec.Command("grep", "-rlF", "--include=*.go", "failpoint.Watch", "../.."))
	rig.Check(t, err)
	for path := range strings.Lines(found) {
		if !strings.HasSuffix(path, "_test.go\n") {
			t.Errorf("failure points are watched by %s", path)
		}
	}
}
