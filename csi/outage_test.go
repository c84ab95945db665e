package csi_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func TestUnsentDataOutlivesTheLastPod(t *testing.T) {
	t.Parallel()
	n, s := servedNode(t)
	target := n.publish(n.claim("pod", "shop/a"))
	s.stop()
	write(t, target, "unsent")
	must(t, n.unpublish(target))

	startServerAt(t, s.dataDir, s.addr).awaitBytes("a", "unsent")
}

func TestVolumeNeverMountedNeedsVice(t *testing.T) {
	t.Parallel()
	n, s := servedNode(t)
	s.stop()
	req := n.claim("pod", "shop/a")
	n.wantRefusal(req, codes.Unavailable, s.addr)
	must(t, absent(req.GetTargetPath()))

	startServerAt(t, s.dataDir, s.addr)
	write(t, n.publish(req), "now")
}

func TestSilentViceHoldsUpNoOtherVolume(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.learn(catalog.Volumes{
		"shop/a":      startServer(t, t.TempDir()).create("a"),
		"shop/silent": openVolume("silent", silentAddress(t)),
	})
	n.start()

	stuck, done := n.claim("stuck", "shop/silent"), make(chan struct{})
	go func() {
		defer close(done)
		n.wantRefusal(stuck, codes.Unavailable, "shop/silent")
	}()
	kubetest.Eventually(t, func() error { return unix.Access(filepath.Join(n.args.StateDir, "mounts", "silent"), unix.F_OK) })
	write(t, n.publish(n.claim("pod", "shop/a")), "meanwhile")
	select {
	case <-done:
		t.Error("a volume had to wait for another's server")
	default:
		<-done
	}
	must(t, absent(stuck.GetTargetPath()))
}

func TestRestartWithEverythingGone(t *testing.T) {
	t.Parallel()
	n, s := servedNode(t)
	readOnly := n.claim("reader", "shop/a")
	readOnly.Readonly = true
	writer, reader := n.publish(n.claim("writer", "shop/a")), n.publish(readOnly)
	s.stop()
	write(t, writer, "offline")

	n.crash()
	if err := os.Mkdir(filepath.Join(writer, "d"), 0o700); !errors.Is(err, unix.ENOTCONN) {
		t.Fatalf("with no plugin and no keeper, a write gives %v: the pod may have a local directory", err)
	}

	// A container that restarts finds a live mount, with no call from kubelet.
	n.start()
	kubetest.Eventually(t, func() error { return errors.Join(holds(writer, "offline"), holds(reader, "offline")) })
	wantOptions(t, writer, "rw")
	wantOptions(t, reader, "ro")
	must(t, holds(n.publish(readOnly), "offline"))

	newcomer := n.publish(n.inline("new", "shop", "a"))
	write(t, newcomer, "still offline")
	for _, target := range []string{writer, reader, newcomer} {
		must(t, holds(target, "still offline"))
		must(t, n.unpublish(target))
		must(t, absent(target))
	}
	startServerAt(t, s.dataDir, s.addr).awaitBytes("a", "still offline")
}

func TestRebootOffline(t *testing.T) {
	t.Parallel()
	n, s := servedNode(t)
	target := n.publish(n.claim("pod", "shop/a"))
	write(t, target, "before")
	s.stop()
	n.crash()
	must(t, unix.Unmount(target, unix.MNT_DETACH))
	must(t, unix.Unmount(filepath.Join(n.args.StateDir, "mounts", "a"), unix.MNT_DETACH))

	n.start()
	must(t, holds(n.publish(n.claim("pod", "shop/a")), "before"))
}
