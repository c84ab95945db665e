package csi_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
	registrationpb "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
)

// workload is what a container has of a volume: a subPath, and an open file in it.
type workload struct {
	t       *testing.T
	subPath string
	file    *os.File
	written string
}

func startWorkload(n *node) *workload {
	t := n.t
	t.Helper()
	target := n.publish(n.claim("pod", "shop/a"))
	w := &workload{t: t, subPath: filepath.Join(filepath.Dir(target), "subpath")}
	must(t, os.Mkdir(filepath.Join(target, "sub"), 0o700))
	must(t, os.Mkdir(w.subPath, 0o700))
	must(t, unix.Mount(filepath.Join(target, "sub"), w.subPath, "", unix.MS_BIND, ""))
	var err error
	w.file, err = os.Create(filepath.Join(w.subPath, "f"))
	must(t, err)
	return w
}

// step writes through the open file, and does what only a live Venus can answer.
func (w *workload) step(name string) {
	w.t.Helper()
	_, err := w.file.WriteString(name)
	must(w.t, err)
	must(w.t, w.file.Sync())
	must(w.t, os.Mkdir(filepath.Join(w.subPath, name), 0o700))
	w.written += name
	must(w.t, holds(w.subPath, w.written))
}

func TestPodOutlivesThePlugin(t *testing.T) {
	t.Parallel()
	n, s := servedNode(t)
	w := startWorkload(n)
	n.tellKeeper(&registrationpb.RegistrationStatus{PluginRegistered: true})
	registration, err := os.Stat(n.registrationSocket())
	must(t, err)
	s.stop()

	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		n.stop(signal)
		n.start()
		w.step(signal.String())
	}
	if now, err := os.Stat(n.registrationSocket()); err != nil || !os.SameFile(now, registration) {
		t.Errorf("the registration has not outlived the plugin (%v)", err)
	}
	if got := len(mountsAt(t, n.publish(n.claim("pod", "shop/a")))); got != 1 {
		t.Errorf("the target has %d mounts", got)
	}

	t.Log("The keeper is replaced, and then the plugin.")
	n.keeper.stop(syscall.SIGTERM)
	w.step("no keeper")
	n.startKeeper()
	n.stop(syscall.SIGTERM)
	n.start()
	w.step("both new")

	must(t, w.file.Close())
	startServerAt(t, s.dataDir, s.addr).awaitBytes("a", w.written)
}

// tellKeeper gives kubelet's verdict on a registration.
func (n *node) tellKeeper(status *registrationpb.RegistrationStatus) {
	n.t.Helper()
	conn := n.dial(n.registrationSocket())
	defer conn.Close()
	_, err := registrationpb.NewRegistrationClient(conn).NotifyRegistrationStatus(n.t.Context(), status)
	must(n.t, err)
}

func TestFailedRegistrationIsFollowedByANewSocket(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.startKeeper()
	for round := range 2 {
		// The link keeps the old socket's inode number from being used again.
		old := filepath.Join(n.args.KubeletDir, fmt.Sprint("old", round))
		must(t, os.Link(n.registrationSocket(), old))
		refused, err := os.Stat(old)
		must(t, err)
		n.tellKeeper(&registrationpb.RegistrationStatus{Error: "the plugin's socket does not exist"})
		kubetest.Eventually(t, func() error {
			now, err := os.Stat(n.registrationSocket())
			if err == nil && os.SameFile(now, refused) {
				return errors.New("kubelet has no reason to try again")
			}
			return err
		})
		n.registration()
	}
}

func TestKeeperIsReadyOnlyWhileRegistered(t *testing.T) {
	t.Parallel()
	n, address := newNode(t), loopback.Free(t)
	n.keeper = startProcess(t, pluginArgs{Dirs: n.args.Dirs, IsKeeper: true, ProbeAddress: address})
	n.registration()
	awaitProbe(t, address+"/readyz", "node.kubeletDir")
	n.tellKeeper(&registrationpb.RegistrationStatus{PluginRegistered: true})
	awaitProbe(t, address+"/readyz", "")
	n.tellKeeper(&registrationpb.RegistrationStatus{Error: "the API server does not answer"})
	awaitProbe(t, address+"/readyz", "the API server does not answer")
}
