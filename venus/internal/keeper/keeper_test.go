package keeper

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

var quiet = slog.New(slog.DiscardHandler)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start returns a keeper and its client. The client has given it one end of a pipe.
func start(t *testing.T) (k *Keeper, c *Client, pipe [2]int) {
	socket := "@" + t.TempDir()
	k, err := Start(socket, quiet)
	check(t, errors.Join(err, unix.Pipe2(pipe[:], unix.O_CLOEXEC)))
	t.Cleanup(k.Close)
	t.Cleanup(Files(pipe[:]).Close)
	c = NewClient(socket, quiet)
	c.Hold("volume", Files{pipe[1]})
	return k, c, pipe
}

func TestKeeperOutlastsCallsThatMakeNoSense(t *testing.T) {
	k, c, _ := start(t)
	for _, call := range []message{{}, {Verb: "later"}, {Verb: hold, Name: "volume"}, {Verb: write, Writes: [][]byte{{1}}}} {
		if _, err := c.callBriefly(call); err == nil || !strings.Contains(err.Error(), "does not understand") {
			t.Errorf("%+v gives %v", call, err)
		}
	}
	for _, junk := range [][]byte{{0xff}, bytes.Repeat([]byte{0x9f}, 1000), make([]byte, maxMessage+1)} {
		conn, err := net.Dial(network, c.socket)
		check(t, err)
		_, err = conn.Write(junk)
		check(t, err)
		if n, _ := conn.Read(make([]byte, 1)); n > 0 {
			t.Errorf("%d bytes of junk are answered", len(junk))
		}
		check(t, conn.Close())
	}
	if !k.HasMounts() {
		t.Error("the mount has gone")
	}
}

func TestKeeperGivesMountsOnlyToItsOwnUser(t *testing.T) {
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip("this test needs root")
	}
	_, c, _ := start(t)
	for uid, wanted := range map[uintptr]int{0: 1, 65534: 0} {
		dialled := make(chan error)
		var conn *net.UnixConn
		go func() {
			runtime.LockOSThread() // for good, so that the thread and its user end here
			var err error = syscall.EPERM
			if _, _, errno := unix.RawSyscall(unix.SYS_SETUID, uid, 0, 0); errno == 0 {
				conn, err = net.DialUnix(network, nil, &net.UnixAddr{Name: c.socket})
			}
			dialled <- err
		}()
		check(t, <-dialled)
		_ = send(conn, message{Verb: list}) // the keeper may have hung up
		reply, _ := receive(conn)
		if reply.files.Close(); len(reply.files) != wanted {
			t.Errorf("user %d gets %d files, want %d", uid, len(reply.files), wanted)
		}
		check(t, conn.Close())
	}
}

func TestWriteThatBlocksHoldsUpOnlyTheKeeper(t *testing.T) {
	_, c, pipe := start(t)
	size, err := unix.FcntlInt(uintptr(pipe[1]), unix.F_SETPIPE_SZ, os.Getpagesize())
	check(t, err)
	_, err = unix.Write(pipe[1], make([]byte, size-1))
	check(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	go func() { // the first byte fills the pipe
		defer cancel()
		for n := 0; n < size; runtime.Gosched() {
			n, _ = unix.IoctlGetInt(pipe[0], unix.TIOCINQ)
		}
	}()
	if _, err := c.Write(ctx, pipe[1], [][]byte{{1}, {2}}); !errors.Is(err, context.Canceled) {
		t.Errorf("giving up gives %v", err)
	}
}

func TestKeeperReplacesOnlyASocket(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	check(t, os.WriteFile(path, []byte("data"), 0o600))
	if _, err := Start(path, quiet); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("starting at a file gives %v", err)
	}
	check(t, errors.Join(os.Remove(path), unix.Mknod(path, unix.S_IFSOCK|0o600, 0)))
	k, err := Start(path, quiet)
	check(t, err)
	check(t, k.Stop(t.Context()))
}
