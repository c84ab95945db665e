package csi_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
)

// awaitProbe waits until a probe fails for cause, or passes if that is empty.
func awaitProbe(t *testing.T, url, cause string) {
	t.Helper()
	kubetest.Eventually(t, func() error {
		answer, err := http.Get("http://" + url)
		if err != nil {
			return err
		}
		defer answer.Body.Close()
		text, err := io.ReadAll(answer.Body)
		if (answer.StatusCode == http.StatusOK) != (cause == "") || !strings.Contains(string(text), cause) {
			return fmt.Errorf("%s answers %s: %s", url, answer.Status, text)
		}
		return err
	})
}

// patientNode is servedNode with a plugin that waits for its successor, as the chart's does.
func patientNode(t *testing.T) *node {
	t.Helper()
	n, s := newNode(t), startServer(t, t.TempDir())
	n.learn(catalog.Volumes{"shop/a": s.create("a"), "shop/b": s.create("b")})
	n.args.AwaitSuccessor, n.args.ProbeAddress = time.Hour, loopback.Free(t)
	n.start()
	return n
}

// successor returns the arguments of the node's next plugin.
func (n *node) successor(trial time.Duration) pluginArgs {
	args := n.args
	args.Trial, args.ProbeAddress = trial, loopback.Free(n.t)
	return args
}

func TestPluginThatCannotServeReplacesNone(t *testing.T) {
	t.Parallel()
	n := patientNode(t)
	w, old := startWorkload(n), n.plugin
	unlinked, err := os.Create(filepath.Join(w.subPath, "unlinked"))
	must(t, err)
	must(t, os.Remove(unlinked.Name()))
	goesOn := func(name string) {
		t.Helper()
		w.step(name)
		_, err := unlinked.WriteString(name)
		must(t, err)
		n.connect()
		n.publish(n.claim(name, "shop/b"))
		awaitProbe(t, n.args.ProbeAddress+"/readyz", "")
	}
	// On a node that returns from an outage, Kubernetes has deleted the old pod already.
	must(t, old.cmd.Process.Signal(syscall.SIGTERM))
	old.awaitLog("until a successor")

	taken := silentAddress(t)
	for cause, spoil := range map[string]func(*pluginArgs){
		"too low a limit":              func(args *pluginArgs) { args.UploadLimit = 2000 },
		"not kubelet's root directory": func(args *pluginArgs) { args.PodUID = "of-another-kubelet" },
		"to move the cache":            func(args *pluginArgs) { args.StateDir += " moved" },
		taken + ": bind":               func(args *pluginArgs) { args.MetricsAddress = taken },
	} {
		args := n.successor(time.Hour)
		spoil(&args)
		if bad := startProcess(t, args); bad.wait() == nil || bad.said(cause) != nil {
			t.Fatalf("a plugin has not failed with %q", cause)
		}
		goesOn(cause)
	}

	t.Log("One fails when it has opened the volumes.")
	args := n.successor(time.Hour)
	args.HiddenDir = filepath.Join(n.args.StateDir, "cache")
	if bad := startProcess(t, args); bad.wait() == nil || bad.said("cannot resume the mount") != nil {
		t.Fatal("a plugin has started on another cache")
	}
	goesOn("another cache")

	t.Log("One serves, is not ready yet, and is killed.")
	args = n.successor(time.Hour)
	doomed := startProcess(t, args)
	doomed.awaitLog("on trial")
	goesOn("on trial")
	awaitProbe(t, args.ProbeAddress+"/readyz", "on trial")
	doomed.stop(syscall.SIGKILL)
	goesOn("taken back")

	t.Log("One passes its trial, and only then does the old one end.")
	n.args = n.successor(100 * time.Millisecond)
	n.plugin = startProcess(t, n.args)
	must(t, old.wait())
	goesOn("replaced")
	must(t, errors.Join(w.file.Close(), unlinked.Close()))
}

func TestPluginHandsOverOnlyWithAKeeper(t *testing.T) {
	t.Parallel()
	n := patientNode(t)
	w := startWorkload(n)
	n.keeper.stop(syscall.SIGTERM)
	args := n.successor(0)
	next := startProcess(t, args)
	awaitProbe(t, args.ProbeAddress+"/readyz", "has not handed over")
	w.step("no keeper")
	n.startKeeper()
	awaitProbe(t, args.ProbeAddress+"/readyz", "")
	w.step("handed over")

	t.Log("The upgrade is rolled back before the old pod has been deleted.")
	next.stop(syscall.SIGTERM)
	w.step("rolled back")
	must(t, w.file.Close())
}

func TestRemovedPluginEndsWithItsLastPod(t *testing.T) {
	t.Parallel()
	n := patientNode(t)
	target := n.publish(n.claim("pod", "shop/a"))
	must(t, n.plugin.cmd.Process.Signal(syscall.SIGTERM))
	n.keeper.stop(syscall.SIGTERM)
	write(t, target, "still served")
	_ = n.unpublish(target) // The plugin may end before it has answered.
	must(t, n.plugin.wait())
	if left := mountsAt(t, filepath.Join(n.args.StateDir, "mounts", "a")); len(left) > 0 {
		t.Errorf("%s is still mounted", left[0].Mountpoint)
	}
}

func TestPluginThatKubeletCannotReachFailsItsProbes(t *testing.T) {
	t.Parallel()
	n := patientNode(t)
	awaitProbe(t, n.args.ProbeAddress+"/healthz", "")
	must(t, os.Remove(n.registration().GetEndpoint()))
	awaitProbe(t, n.args.ProbeAddress+"/healthz", "csi.sock does not answer")
	awaitProbe(t, n.args.ProbeAddress+"/readyz", "csi.sock does not answer")
}

func TestKubeletMayHaveAnotherPathForItsDirectory(t *testing.T) {
	t.Parallel()
	n, _ := servedNode(t)
	alias := n.args.KubeletDir + "-snap"
	must(t, os.Symlink(n.args.KubeletDir, alias))
	req := n.claim("pod", "shop/a")
	target := req.GetTargetPath()
	req.TargetPath = strings.Replace(target, n.args.KubeletDir, alias, 1)
	write(t, n.publish(req), "through the link")
	if _, err := n.stats(req.GetTargetPath()); err != nil || len(mountsAt(t, target)) != 1 {
		t.Errorf("the volume is not mounted for kubelet (%v)", err)
	}
	must(t, n.unpublish(req.GetTargetPath()))
	must(t, absent(target))

	req.TargetPath = "/var/lib/k0s/kubelet/pods/unknown/volumes/kubernetes.io~csi/data/mount"
	n.wantRefusal(req, codes.InvalidArgument, "/var/lib/k0s/kubelet")
}

func TestCacheLeavesPartOfItsDiskFree(t *testing.T) {
	t.Parallel()
	const diskSize = 128 << 20
	n, s := newNode(t), startServer(t, t.TempDir())
	must(t, unix.Mount("tmpfs", n.args.StateDir, "tmpfs", 0, fmt.Sprint("size=", diskSize)))
	n.learn(catalog.Volumes{"shop/a": s.create("a")})
	n.args.KeepFree = 50
	n.start()
	target := n.publish(n.claim("pod", "shop/a"))
	s.stop()
	var err error
	written := 0
	for ; err == nil; written++ {
		err = os.WriteFile(filepath.Join(target, fmt.Sprint(written)), make([]byte, 1<<20), 0o600)
	}
	var disk unix.Statfs_t
	must(t, unix.Statfs(n.args.StateDir, &disk))
	if free := int64(disk.Bavail) * disk.Bsize; !errors.Is(err, unix.ENOSPC) || written < 2 || free < diskSize/2 {
		t.Errorf("write %d gives %v, with %d bytes free", written, err, free)
	}
}

func TestFailedStartLeavesOpenFilesAsTheyAre(t *testing.T) {
	t.Parallel()
	n, _ := servedNode(t)
	w := startWorkload(n)
	w.step("before")
	unlinked, err := os.Create(filepath.Join(w.subPath, "unlinked"))
	must(t, err)
	must(t, os.Remove(unlinked.Name()))
	_, err = unlinked.WriteString("only here")
	must(t, err)
	n.stop(syscall.SIGKILL)

	// Venus makes this socket last, when it has opened the volumes.
	obstacle := filepath.Join(n.args.StateDir, "cache", "control.sock")
	must(t, os.Remove(obstacle))
	must(t, os.MkdirAll(filepath.Join(obstacle, "x"), 0o700))
	if bad := startProcess(t, n.args); bad.wait() == nil || bad.said("control.sock") != nil {
		t.Error("the plugin has not failed")
	}
	must(t, os.RemoveAll(obstacle))
	n.start()
	w.step("after")
	got := make([]byte, len("only here"))
	if _, err := unlinked.ReadAt(got, 0); err != nil || string(got) != "only here" {
		t.Errorf("the unlinked file has %q (%v)", got, err)
	}
	must(t, errors.Join(w.file.Close(), unlinked.Close()))
}
