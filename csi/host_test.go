package csi_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/csi"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// runHost is the process for a node's host. Its stand-in gets the same environment, and an argument.
func runHost(ctx context.Context, cfg csi.HostConfig) error {
	if len(os.Args) > 1 {
		return csi.RunStandIn(ctx, cfg.StateDir, slog.Default().With("pid", os.Getpid()))
	}
	cfg.StandInArgs = []string{"stand-in"}
	return csi.RunHost(ctx, cfg)
}

// host is what runs on a node without kubelet.
type host struct {
	*node

	run     string
	process *process
}

func newHost(n *node) *host {
	h := &host{node: n, run: filepath.Join(filepath.Dir(n.args.StateDir), "run")}
	must(n.t, os.Mkdir(h.run, 0o755))
	must(n.t, unix.Mount("tmpfs", h.run, "tmpfs", 0, ""))
	return h
}

func (h *host) config(volumes ...string) csi.HostConfig {
	return csi.HostConfig{StateDir: h.args.StateDir, LinkDir: h.run, Volumes: volumes, Logger: quiet}
}

func (h *host) ask(volumes ...string) {
	cfg := h.config(volumes...)
	cfg.Logger = nil
	h.process = startProcess(h.t, pluginArgs{Host: &cfg})
}

// await returns the path of a volume, once that exists.
func (h *host) await(volume string) string {
	h.t.Helper()
	path := filepath.Join(h.run, volume)
	kubetest.Eventually(h.t, func() error {
		_, err := os.Stat(path)
		return err
	})
	return path
}

// reboot leaves only the node's disk.
func (h *host) reboot() {
	h.process.stop(syscall.SIGKILL)
	h.crash()
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(filepath.Dir(h.run)))
	must(h.t, err)
	for _, m := range slices.Backward(mounts[1:]) {
		_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH) // It may have gone with another.
	}
	must(h.t, unix.Mount("tmpfs", h.run, "tmpfs", 0, ""))
}

// standIn waits for the count-th stand-in of the host's process, and returns its id.
func (h *host) standIn(count int) (pid int) {
	h.t.Helper()
	kubetest.Eventually(h.t, func() (err error) {
		h.process.mu.Lock()
		defer h.process.mu.Unlock()
		started := regexp.MustCompile(`Standing in .* pid=(\d+)`).FindAllStringSubmatch(h.process.log.String(), -1)
		if len(started) < count {
			return errors.New("no stand-in has started")
		}
		pid, err = strconv.Atoi(started[count-1][1])
		return err
	})
	return pid
}

func TestHostKeepsItsVolumesThroughARebootWithoutThePlugin(t *testing.T) {
	t.Parallel()
	n, _ := servedNode(t)
	h := newHost(n)
	h.ask("shop/a")
	dir := h.await("shop/a")
	write(t, n.publish(n.inline("writer", "shop", "a")), "from a pod")
	must(t, holds(dir, "from a pod"))

	t.Log("After the reboot there is no plugin and no keeper.")
	h.reboot()
	h.ask("shop/a")
	must(t, holds(h.await("shop/a"), "from a pod"))
	if status, err := control.GetStatus.Do(t.Context(), n.venus("a"), control.None{}); err != nil || status.CacheLimit != 64<<20 {
		t.Errorf("the stand-in lacks the plugin's cache size: %+v, %v", status, err)
	}

	t.Log("While nothing serves it, the path does not lead to the node's disk.")
	h.process.stop(syscall.SIGTERM)
	if err := os.WriteFile(filepath.Join(dir, "astray"), nil, 0o600); !errors.Is(err, unix.ENOTCONN) {
		t.Errorf("writing gives %v", err)
	}
	h.ask("shop/a")
	kubetest.Eventually(t, func() error { return holds(dir, "from a pod") })
	file, err := os.OpenFile(filepath.Join(dir, "f"), os.O_WRONLY|os.O_APPEND, 0)
	must(t, err)
	defer file.Close()
	add := func(text string) {
		t.Helper()
		_, err := file.WriteString(text)
		must(t, errors.Join(err, file.Sync()))
	}
	add(", offline")

	t.Log("An open file outlives a crash of the stand-in.")
	must(t, unix.Kill(h.standIn(1), unix.SIGKILL))
	second := h.standIn(2)
	add(", after a crash")

	t.Log("It also outlives the return of the plugin, which comes before its keeper.")
	n.plugin = startProcess(t, n.args)
	n.plugin.awaitLog("Asking the plugin at work")
	add(", while it waits")
	n.startKeeper()
	n.connect()
	kubetest.Eventually(t, func() error { return absent("/proc/" + strconv.Itoa(second)) })
	h.process.stop(syscall.SIGTERM)
	add(", and back")
	must(t, holds(n.publish(n.inline("reader", "shop", "a")), "from a pod, offline, after a crash, while it waits, and back"))
}

func TestHostGetsOnlyWhatItAsksFor(t *testing.T) {
	t.Parallel()
	n, _ := servedNode(t)
	h := newHost(n)
	early := filepath.Join(h.run, "shop/b")
	must(t, os.MkdirAll(early, 0o755))
	h.ask("shop/a", "shop/b:ro", "shop/missing")
	h.process.awaitLog("is in the way")
	must(t, os.Remove(early))
	a, b := h.await("shop/a"), h.await("shop/b")
	write(t, a, "kept")
	if err := os.Mkdir(filepath.Join(b, "d"), 0o700); !errors.Is(err, unix.EROFS) {
		t.Errorf("writing to a read-only volume gives %v", err)
	}
	h.process.awaitLog("knows no CodaVolume")
	must(t, absent(filepath.Join(h.run, "shop/missing")))

	wantRefusal := func(cfg csi.HostConfig, cause string) {
		t.Helper()
		if err := csi.RunHost(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%+v gives %v, want %q", cfg, err, cause)
		}
	}
	wantRefusal(h.config("shop/a"), "another `coda csi host`")
	h.process.stop(syscall.SIGTERM)
	wantRefusal(h.config("a"), "NAMESPACE/NAME")
	wantRefusal(h.config("../a"), "NAMESPACE/NAME")
	wantRefusal(h.config("shop/a:r"), "unknown mode")
	wantRefusal(h.config("shop/a", "shop/a:ro"), "twice")
	wantRefusal(csi.HostConfig{StateDir: h.args.StateDir + "x", LinkDir: h.run, Volumes: []string{"shop/a"}}, "--state-dir")
	wantRefusal(csi.HostConfig{StateDir: h.args.StateDir, LinkDir: "/proc", Volumes: []string{"shop/a"}}, "not on a tmpfs")
	must(t, holds(a, "kept"))

	t.Log("A volume that is no longer named goes, and with the last one the copy of the plugin.")
	h.ask("shop/a:ro")
	kubetest.Eventually(t, func() error { return absent(b) })
	must(t, holds(h.await("shop/a"), "kept"))
	h.process.stop(syscall.SIGTERM)
	must(t, csi.RunHost(t.Context(), h.config()))
	must(t, errors.Join(absent(a), absent(filepath.Join(h.args.StateDir, "host/coda")), absent(filepath.Join(h.args.StateDir, "host/ro/shop/a"))))
}

func TestHostCanLetGoOfAPreemptedVolume(t *testing.T) {
	t.Parallel()
	for name, letGo := range map[string]func(*member, *host){
		"as the status says": func(_ *member, h *host) {
			h.process.stop(syscall.SIGTERM)
			must(h.t, csi.RunHost(h.t.Context(), h.config()))
		},
		"by a reboot": func(a *member, h *host) {
			h.reboot()
			a.startOnline()
		},
	} {
		t.Run(name, func(t *testing.T) { testPreemptedHost(t, letGo) })
	}
}

func testPreemptedHost(t *testing.T, letGo func(*member, *host)) {
	t.Parallel()
	a, b, volume, handle := twoNodes(t)
	s, h := a.site, newHost(a.node)
	h.ask(handle)
	dir := h.await(handle)
	old := a.publish(a.once("old", handle))
	a.setLink(volume, control.Disconnect)
	write(t, dir, "the host's")
	must(t, a.unpublish(old))
	s.patch(a.object, `{"spec": {"taints": [{"key": "node.kubernetes.io/out-of-service", "value": "nodeshutdown", "effect": "NoExecute"}]}}`)
	write(t, b.publish(b.once("moved", handle)), "the successor's")

	a.setLink(volume, control.Reconnect)
	kubetest.Eventually(t, func() error {
		status, err := control.GetStatus.Do(t.Context(), a.venus(volume), control.None{})
		if err != nil || !strings.Contains(status.Reason, "coda csi host --remove") {
			return fmt.Errorf("the reason is %q (%w)", status.Reason, err)
		}
		return nil
	})
	must(t, holds(dir, "the host's"))

	letGo(a, h)
	h.ask(handle)
	kubetest.Eventually(t, func() error { return holds(dir, "the successor's") })
	live, err := s.server.admin.Volume(t.Context(), volume)
	if err != nil || len(live.Kept) != 1 {
		t.Fatalf("the volume is %+v (%v)", live, err)
	}
	s.server.awaitBytes(live.Kept[0], "the host's")
}
