package bench

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

// system is a mounted file system that is to be measured.
type system struct {
	rig.Folder
	name string
	// finish, if not nil, returns once the system has nothing left to do in the background.
	finish func()
}

// settle keeps what has been put off from slowing the next work.
func (s system) settle() {
	if s.finish != nil {
		s.finish()
	}
}

func ext4(b *testing.B) system {
	b.Helper()
	var disk unix.Statfs_t
	dir := b.TempDir()
	if rig.Check(b, unix.Statfs(dir, &disk)); disk.Type != unix.EXT4_SUPER_MAGIC {
		b.Fatalf("%s is not on ext4: set TMPDIR", dir)
	}
	return system{Folder: rig.Folder{T: b, Dir: dir}, name: "ext4"}
}

// connected has a Vice of its own, with no relay between them.
func connected(b *testing.B) system {
	b.Helper()
	n := directNode(b, rig.NewSite(b), "a")
	return system{Folder: n.Folder, name: "connected", finish: n.Sync}
}

func withoutPassthrough(b *testing.B) system {
	b.Helper()
	n := directNode(b, rig.NewSite(b), "a", "--no-passthrough")
	return system{Folder: n.Folder, name: "no passthrough", finish: n.Sync}
}

func directNode(b *testing.B, site *rig.Site, name string, flags ...string) *rig.Node {
	b.Helper()
	n := rig.NewNode(b, site.Dir, name, site.Address, flags...)
	n.Mount()
	return n
}

func disconnected(b *testing.B) system {
	b.Helper()
	n := directNode(b, rig.NewSite(b), "a")
	n.Disconnect()
	return system{Folder: n.Folder, name: "disconnected"}
}

func distant(b *testing.B) system {
	b.Helper()
	n := rig.NewSite(b).ShapedNode("a", 200*time.Millisecond, 0)
	return system{Folder: n.Folder, name: "200 ms away", finish: n.Sync}
}

// daemon runs a program until the benchmark ends.
func daemon(b *testing.B, cmd *exec.Cmd) {
	b.Helper()
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	rig.Check(b, cmd.Start())
	b.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended with its mount
		_ = cmd.Wait()
	})
}

// mounted runs the command that mounts at a new directory, and waits for that.
func mounted(b *testing.B, name string, command func(dir string) *exec.Cmd) system {
	b.Helper()
	dir := b.TempDir()
	daemon(b, command(dir))
	b.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	rig.Eventually(b, func() error {
		var disk unix.Statfs_t
		if err := unix.Statfs(dir, &disk); err != nil || disk.Type != unix.FUSE_SUPER_MAGIC {
			return errors.Join(err, fmt.Errorf("%s has not mounted", name))
		}
		return nil
	})
	return system{Folder: rig.Folder{T: b, Dir: dir}, name: name}
}

// loopback is go-fuse's example, which uses passthrough and does no other work.
func loopback(b *testing.B) system {
	b.Helper()
	program := rig.Folder{T: b, Dir: b.TempDir()}.Path("loopback")
	_, err := rig.Run(exec.Command("go", "build", "-o", program, "github.com/hanwen/go-fuse/v2/example/loopback"))
	rig.Check(b, err)
	return mounted(b, "loopback", func(dir string) *exec.Cmd { return exec.Command(program, "-q", dir, b.TempDir()) })
}

// sshfs talks to sftp-server through pipes, and so is spared ssh's encryption.
func sshfs(b *testing.B) system {
	b.Helper()
	rig.NeedPrograms(b, "sshfs", "/usr/lib/openssh/sftp-server")
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	rig.Check(b, err)
	near, far := os.NewFile(uintptr(pair[0]), "sshfs"), os.NewFile(uintptr(pair[1]), "sftp-server")
	defer near.Close()
	defer far.Close()
	server := exec.Command("/usr/lib/openssh/sftp-server")
	server.Stdin, server.Stdout = far, far
	daemon(b, server)
	return mounted(b, "sshfs", func(dir string) *exec.Cmd {
		client := exec.Command("sshfs", "-f", "-o", "passive", ":"+b.TempDir(), dir)
		client.Stdin, client.Stdout = near, near
		return client
	})
}

// rclone mounts its own WebDAV server, with its full cache.
func rclone(b *testing.B) system {
	b.Helper()
	rig.NeedPrograms(b, "rclone")
	free, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(b, err)
	address := free.Addr().String()
	rig.Check(b, free.Close())
	daemon(b, exec.Command("rclone", "--config=", "serve", "webdav", "--addr", address, b.TempDir()))
	rig.Eventually(b, func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return mounted(b, "rclone", func(dir string) *exec.Cmd {
		return exec.Command("rclone", "--config=", "mount", "--webdav-url", "http://"+address, "--vfs-cache-mode", "full", "--cache-dir", b.TempDir(), ":webdav:", dir)
	})
}
