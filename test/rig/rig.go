// Package rig runs KubeCoda for tests as users do: Vice and each node are
// processes of their own, volumes are kernel mounts, and commands can be typed.
// Every node reaches Vice through a Link that the test can break.
package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/cli"
	"github.com/kubecoda/kubecoda/test/loopback"
)

// VolumeName is the name of the volume that a Site makes.
const VolumeName = "test"

// Patience is how long anything may take that has no promised time.
const Patience = 90 * time.Second

// asCoda makes a test binary act as the coda command.
const asCoda = "RIG_AS_CODA"

// Main must be called by the package's TestMain.
func Main(m *testing.M) {
	Init()
	os.Exit(m.Run())
}

// Init is for a TestMain that cannot call Main. In a Command, it does not return.
func Init() {
	if os.Getenv(asCoda) != "" {
		os.Exit(cli.Main())
	}
}

// Need skips the test if err says that the machine lacks something, or fails it in CI.
func Need(t testing.TB, what string, err error) {
	t.Helper()
	switch {
	case err == nil:
	case os.Getenv("CI") == "true":
		t.Fatalf("this test needs %s: %v", what, err)
	default:
		t.Skipf("this test needs %s: %v", what, err)
	}
}

// NeedRoot is Need for tests that only root can run.
func NeedRoot(t testing.TB) {
	t.Helper()
	if uid := os.Geteuid(); uid != 0 {
		Need(t, "root", fmt.Errorf("it runs as user %d", uid))
	}
}

// NeedFUSE is Need for tests that mount.
func NeedFUSE(t testing.TB) {
	t.Helper()
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	Need(t, "FUSE", err)
	Check(t, device.Close())
}

// Check fails the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Within waits until check returns nil, and fails the test if it has not after limit.
func Within(t testing.TB, limit time.Duration, check func() error) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		late := time.Now().After(deadline)
		err := check()
		if err == nil {
			return
		}
		if late {
			t.Fatalf("after %s: %v", limit, err)
		}
		time.Sleep(pause)
	}
}

// Eventually is Within for what has no promised time.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	Within(t, Patience, check)
}

// Throughout is for what must not happen: it fails the test if check fails at any time within period.
func Throughout(t testing.TB, period time.Duration, check func() error) {
	t.Helper()
	for began := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		passed := time.Since(began)
		if err := check(); err != nil {
			t.Fatalf("after %s: %v", passed.Round(time.Millisecond), err)
		}
		if passed > period {
			return
		}
	}
}

// Site is a Vice with one volume.
type Site struct {
	t testing.TB
	// Dir is for the site's files. Every user may enter it.
	Dir string
	// Address is where Vice listens, also after a restart.
	Address string
	Vice    *Process
}

// NewSite starts Vice and creates the volume, with settings as KEY=VALUE.
func NewSite(t testing.TB, settings ...string) *Site {
	t.Helper()
	s := OpenSite(t, t.TempDir())
	args := []string{"create", VolumeName}
	for _, setting := range settings {
		args = append(args, "--set", setting)
	}
	s.Volume(args...)
	return s
}

// OpenSite starts Vice on what a site has left in dir, which is a TempDir of the test.
func OpenSite(t testing.TB, dir string) *Site {
	t.Helper()
	NeedFUSE(t)
	s := &Site{t: t, Dir: dir, Address: loopback.AnyPort()}
	Check(t, os.Chmod(filepath.Dir(s.Dir), 0o755))
	s.StartVice()
	return s
}

// StartVice starts Vice on the site's data.
func (s *Site) StartVice() {
	s.t.Helper()
	s.Vice = Start(s.t, "vice", "vice", "--data", filepath.Join(s.Dir, "vice"), "--listen", s.Address, "--insecure")
	_, rest, _ := strings.Cut(s.Vice.AwaitLine("address="), "address=")
	s.Address = strings.Fields(rest)[0]
}

// Volume runs `coda volume` against the site.
func (s *Site) Volume(args ...string) string {
	s.t.Helper()
	return Coda(s.t, append(append([]string{"volume"}, args...), "--server", s.Address, "--insecure")...)
}

// Nodes mounts the volume on nodes called a, b and so on. It writes files, and
// has every node cache them.
func (s *Site) Nodes(count int, files Files, flags ...string) []*Node {
	s.t.Helper()
	nodes := make([]*Node, count)
	for i := range nodes {
		nodes[i] = s.Node(string(rune('a'+i)), flags...)
	}
	nodes[0].WriteAll(files)
	Converge(s.t, nodes...)
	return nodes
}

// TwoNodes returns two nodes of a new site, which have both cached files.
func TwoNodes(t testing.TB, files Files, settings ...string) (a, b *Node) {
	t.Helper()
	nodes := NewSite(t, settings...).Nodes(2, files)
	return nodes[0], nodes[1]
}

// Converge reconnects and syncs the nodes in order, and checks that they all
// end with the same tree.
func Converge(t testing.TB, nodes ...*Node) {
	t.Helper()
	for _, n := range nodes {
		n.Reconnect()
		n.Sync()
	}
	want := nodes[len(nodes)-1].Tree()
	for _, n := range nodes[:len(nodes)-1] {
		n.Sync()
		n.WantTree(want)
	}
}
