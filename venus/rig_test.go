package venus

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/test/loopback"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
	"github.com/kubecoda/kubecoda/vice"
)

// patience bounds the wait for what must happen.
const patience = 30 * time.Second

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, attempt func() error) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for err := attempt(); err != nil; err = attempt() {
		if time.Now().After(deadline) {
			t.Fatal("still:", err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func copyOf(t *testing.T, dir string) string {
	t.Helper()
	copied := filepath.Join(t.TempDir(), "copy")
	check(t, exec.CommandContext(t.Context(), "cp", "-a", dir, copied).Run())
	return copied
}

// testVice is a server in this process that has the volume db.
type testVice struct {
	*vice.Server
	t   *testing.T
	dir string
}

func startVice(t *testing.T, settings protocol.Settings) *testVice {
	t.Helper()
	s := &testVice{t: t, dir: t.TempDir()}
	s.start(loopback.AnyPort())
	t.Cleanup(func() { check(t, s.Close()) })
	_, err := s.admin().CreateVolume(t.Context(), "db", settings)
	check(t, err)
	return s
}

func (s *testVice) start(address string) {
	s.t.Helper()
	var err error
	s.Server, err = vice.Start(vice.Config{DataDir: s.dir, Listen: address, Insecure: true, Logger: slog.New(slog.DiscardHandler)})
	check(s.t, err)
}

func (s *testVice) admin() *rpc.Client {
	s.t.Helper()
	client, err := rpc.Dial(s.t.Context(), []string{s.Addr()}, rpc.Security{Insecure: true})
	check(s.t, err)
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

// backUp copies the server's disk, and returns a function that puts the copy back.
func (s *testVice) backUp() (putBack func()) {
	address := s.Addr()
	check(s.t, s.Close())
	copied := copyOf(s.t, s.dir)
	s.start(address)
	return func() {
		check(s.t, s.Close())
		s.dir = copied
		s.start(address)
	}
}

// testNode is a Venus in this process that knows a volume. Its pod uses that with no mount.
type testNode struct {
	*Venus
	t         *testing.T
	name, dir string
	want      Volume
	hasPod    atomic.Bool
	// peerListen counts from the next start.
	peerListen string
}

func (s *testVice) node(name string) *testNode { return s.nodeOf(name, "db") }

func (s *testVice) nodeOf(name, volume string) *testNode {
	s.t.Helper()
	n := &testNode{t: s.t, name: name, dir: s.t.TempDir(), want: Volume{Name: volume, Servers: []string{s.Addr()}}}
	n.start()
	s.t.Cleanup(func() { check(s.t, n.Close()) })
	check(s.t, n.Attach(s.t.Context(), n.want))
	return n
}

func (n *testNode) start() {
	n.t.Helper()
	var err error
	n.Venus, err = Start(Config{
		CacheDir: n.dir, Node: n.name, PeerListen: n.peerListen, Insecure: true, Logger: slog.New(slog.DiscardHandler),
		IsClaimInUse: func(string, string) bool { return n.hasPod.Load() },
	})
	check(n.t, err)
	n.stopTidying() // so that a test says when a preempted node takes its next step
}

func (n *testNode) crash() {
	n.t.Helper()
	check(n.t, n.close((*attached).leave, func(v *volume.Volume) error {
		v.Abort()
		return nil
	}))
	n.start()
}

func (n *testNode) restart() {
	n.t.Helper()
	check(n.t, n.Close())
	n.start()
}

func (n *testNode) attached() *attached {
	n.t.Helper()
	a, err := n.find(n.want.Name)
	check(n.t, err)
	return a
}

func (n *testNode) setOffline(isOffline bool) { n.attached().setPaused(isOffline) }

func (n *testNode) sync() {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), patience)
	defer cancel()
	check(n.t, n.attached().session.Sync(ctx, n.attached().volume))
}

// tryPod asks once for the claim, as kubelet does. gone, unless nil, is a node that has been declared so.
func (n *testNode) tryPod(wait time.Duration, gone *testNode) error {
	ctx, cancel := context.WithTimeout(n.t.Context(), wait)
	defer cancel()
	done, err := n.Reserve(ctx, n.want.Name, "claim", func(_ context.Context, node string) bool { return gone != nil && node == gone.name })
	if err == nil {
		n.hasPod.Store(true)
		done()
	}
	return err
}

func (n *testNode) startPod() {
	n.t.Helper()
	n.takeOver(nil)
}

func (n *testNode) takeOver(gone *testNode) {
	n.t.Helper()
	eventually(n.t, func() error { return n.tryPod(patience, gone) })
}

func (n *testNode) stopPod() { n.hasPod.Store(false) }

func (n *testNode) lookUp(path string) (attr volume.Attr, err error) {
	attr.Node = cache.RootNode
	for name := range strings.SplitSeq(path, "/") {
		if attr, err = n.attached().volume.Lookup(n.t.Context(), attr.Node, name); err != nil {
			break
		}
	}
	return attr, err
}

// write replaces the contents of a file in the top directory.
func (n *testNode) write(name, text string) {
	n.t.Helper()
	var (
		ctx, v = n.t.Context(), n.attached().volume
		access = volume.Access{Write: true, Truncate: true}
		opened volume.Opened
	)
	attr, err := n.lookUp(name)
	if errors.Is(err, volume.ErrNoEntry) {
		attr, opened, err = v.Create(ctx, cache.RootNode, name, tree.Traits{Mode: 0o600}, access)
	} else if err == nil {
		opened, err = v.OpenFile(ctx, attr.Node, access)
	}
	check(n.t, err)
	check(n.t, errors.Join(v.WriteAt(ctx, attr.Node, []byte(text), 0), v.Closing(attr.Node, opened.Access), v.Release(attr.Node, opened.Access)))
}

// read returns the contents of a small file, or "" if there is none.
func (n *testNode) read(name string) (string, error) {
	attr, err := n.lookUp(name)
	if errors.Is(err, volume.ErrNoEntry) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	ctx, v := n.t.Context(), n.attached().volume
	opened, err := v.OpenFile(ctx, attr.Node, volume.Access{Read: true})
	if err != nil {
		return "", err
	}
	data := make([]byte, 256)
	length, err := v.Read(ctx, attr.Node, data, 0)
	return string(data[:length]), errors.Join(err, v.Release(attr.Node, opened.Access))
}

func (n *testNode) holds(name, want string) error {
	got, err := n.read(name)
	if err == nil && got != want {
		return fmt.Errorf("on node %s, %s has %q, want %q", n.name, name, got, want)
	}
	return err
}
