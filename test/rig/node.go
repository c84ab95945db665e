package rig

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/cli/conflicts"
	"github.com/kubecoda/kubecoda/internal/control"
)

// Node is a `coda mount` with a cache of its own. Its methods fail the test on errors.
type Node struct {
	Folder

	Name, Cache string
	// Volume and TLSDir, if set before Mount, take the places of VolumeName and plaintext.
	Volume, TLSDir string
	// Link is nil for a node that dials its servers itself.
	Link    *Link
	Process *Process

	servers string
	flags   []string
}

// Node mounts the site's volume on a new node. flags go to `coda mount`.
func (s *Site) Node(name string, flags ...string) *Node {
	s.t.Helper()
	return s.NodeBehind(NewLink(s.t, s.Address), name, flags...)
}

// NewNode returns a node that keeps its files in dir, and has yet to Mount.
func NewNode(t testing.TB, dir, name, servers string, flags ...string) *Node {
	t.Helper()
	n := &Node{
		Folder: Folder{T: t, Dir: filepath.Join(dir, name)},
		Name:   name, Cache: filepath.Join(dir, name+"-cache"), servers: servers, flags: flags,
	}
	// A killed node leaves its mount, and a keeper that was killed in a notification leaves only once that is aborted.
	t.Cleanup(func() {
		if syscall.Unmount(n.Dir, syscall.MNT_FORCE|syscall.MNT_DETACH) == syscall.EPERM {
			_ = exec.Command("fusermount3", "-uzq", n.Dir).Run()
		}
	})
	return n
}

// MountArgs returns the arguments of the node's `coda mount`.
func (n *Node) MountArgs() []string {
	security := "--insecure"
	if n.TLSDir != "" {
		security = "--tls-dir=" + n.TLSDir
	}
	return append([]string{"mount", cmp.Or(n.Volume, VolumeName), n.Dir, "--server", n.servers, security, "--cache", n.Cache, "--node", n.Name}, n.flags...)
}

// Mount starts the node, which must not be running.
func (n *Node) Mount() {
	n.T.Helper()
	n.Process = Start(n.T, "node "+n.Name, n.MountArgs()...)
	n.Process.AwaitLine("mounted")
	// Go polls each file that it opens, in a way that stops the whole test for as long
	// as Venus does. The kernel asks only once, and go-fuse answers for this name.
	if fd, err := unix.Open(n.Path(".go-fuse-epoll-hack"), unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		Check(n.T, unix.Close(fd))
	}
}

// Restart stops the node cleanly and starts it again.
func (n *Node) Restart() {
	n.T.Helper()
	n.Process.Stop()
	n.Mount()
}

// Crash kills the node's processes, and leaves its mount dead.
func (n *Node) Crash() {
	n.T.Helper()
	n.Process.Kill()
}

// KillVenus kills the node's Venus as kill -9 does, and returns once the next one serves.
func (n *Node) KillVenus() {
	n.T.Helper()
	old := ask(n, control.GetStatus).VenusPid
	Check(n.T, syscall.Kill(old, syscall.SIGKILL))
	n.AwaitVenusAfter(old)
}

// AwaitVenusAfter waits until another Venus than the given one serves the node.
func (n *Node) AwaitVenusAfter(old int) {
	n.T.Helper()
	Eventually(n.T, func() error {
		if syscall.Kill(old, 0) == nil {
			return fmt.Errorf("process %d is still there", old)
		}
		return nil
	})
	Check(n.T, syscall.Statfs(n.Dir, new(syscall.Statfs_t))) // which only a Venus can answer
}

// ask makes the call that a command would, and saves starting one.
func ask[Answer any](n *Node, call control.Call[control.None, Answer]) Answer {
	n.T.Helper()
	venus, err := control.Dial(n.Dir)
	Check(n.T, err)
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	answer, err := call.Do(ctx, venus, control.None{})
	if err != nil {
		n.T.Fatalf("node %s, %s: %v; its status is %+v", n.Name, call, err, n.Status())
	}
	return answer
}

// Disconnect does as `coda disconnect`.
func (n *Node) Disconnect() {
	n.T.Helper()
	ask(n, control.Disconnect)
}

// Reconnect mends the node's link, and does as `coda reconnect`. The node may have yet to connect.
func (n *Node) Reconnect() {
	n.T.Helper()
	if n.Link != nil {
		n.Link.Restore()
	}
	ask(n, control.Reconnect)
}

// Sync does as `coda sync`.
func (n *Node) Sync() {
	n.T.Helper()
	ask(n, control.Sync)
}

func (n *Node) decode(into any, args ...string) {
	n.T.Helper()
	Check(n.T, json.Unmarshal([]byte(Coda(n.T, append(args, n.Dir, "-o", "json")...)), into))
}

// Status runs `coda status`.
func (n *Node) Status() (status control.Status) {
	n.T.Helper()
	n.decode(&status, "status")
	return status
}

// Log runs `coda log`.
func (n *Node) Log() (changes []control.Change) {
	n.T.Helper()
	n.decode(&changes, "log")
	return changes
}

// Conflicts runs `coda conflicts list`.
func (n *Node) Conflicts() (all []conflicts.Summary) {
	n.T.Helper()
	n.decode(&all, "conflicts", "list")
	return all
}

// AwaitStatus waits until the node's status is as wanted.
func (n *Node) AwaitStatus(wanted func(control.Status) bool) {
	n.T.Helper()
	Eventually(n.T, func() error {
		if status := ask(n, control.GetStatus); !wanted(status) {
			return fmt.Errorf("node %s has the status %+v", n.Name, status)
		}
		return nil
	})
}

// AwaitState waits until the node is in state.
func (n *Node) AwaitState(state control.State) {
	n.T.Helper()
	n.AwaitStatus(func(s control.Status) bool { return s.State == state })
}

// CacheUsage returns the disk space that the files in the node's cache take.
func (n *Node) CacheUsage() (bytes int64) {
	// Files come and go during the walk.
	_ = filepath.Walk(filepath.Join(n.Cache, "files"), func(_ string, info os.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			stat, _ := info.Sys().(*syscall.Stat_t)
			bytes += stat.Blocks * 512
		}
		return nil
	})
	return bytes
}
