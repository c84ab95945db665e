package csi_test

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
)

func (n *node) stats(target string) (*csipb.VolumeUsage, error) {
	answer, err := n.NodeGetVolumeStats(n.t.Context(), &csipb.NodeGetVolumeStatsRequest{VolumeId: "any", VolumePath: target})
	if err != nil {
		return nil, err
	}
	return answer.GetUsage()[0], nil
}

func TestStatsFollowUseAndExpansion(t *testing.T) {
	t.Parallel()
	n, s := newNode(t), startServer(t, t.TempDir())
	n.learn(catalog.Volumes{"shop/a": s.createWith("a", protocol.Settings{Capacity: 1 << 20})})
	n.start()
	target := n.publish(n.claim("pod", "shop/a"))
	await := func(total, used int64) {
		t.Helper()
		kubetest.Eventually(t, func() error {
			got, err := n.stats(target)
			if err == nil && (got.GetUnit() != csipb.VolumeUsage_BYTES || got.GetTotal() != total || got.GetUsed() != used || got.GetAvailable() != total-used) {
				err = fmt.Errorf("the usage is %v", got)
			}
			return err
		})
	}
	write(t, target, strings.Repeat("x", 1<<16))
	await(1<<20, 1<<16)
	_, err := s.admin.UpdateVolume(t.Context(), "a", protocol.Settings{Capacity: 4 << 20})
	must(t, err)
	await(4<<20, 1<<16)
	_, err = s.admin.UpdateVolume(t.Context(), "a", protocol.Settings{Capacity: 1 << 50}) // far more than the cache
	must(t, err)
	await(1<<50, 1<<16)
	s.stop()
	await(1<<50, 1<<16)

	for path, want := range map[string]codes.Code{"": codes.InvalidArgument, "some/path": codes.NotFound, filepath.Dir(target): codes.NotFound} {
		if _, err := n.stats(path); status.Code(err) != want {
			t.Errorf("%q gives %v, want %v", path, err, want)
		}
	}
}

func TestStuckVolumeHoldsUpNoStats(t *testing.T) {
	t.Parallel()
	n, lost := newNode(t), startServer(t, t.TempDir())
	n.learn(catalog.Volumes{
		"shop/a":     startServer(t, t.TempDir()).create("a"),
		"shop/stuck": lost.createWith("stuck", protocol.Settings{WriteMode: protocol.WriteThrough}),
	})
	n.start()
	sound, stuck := n.publish(n.claim("sound", "shop/a")), n.publish(n.claim("stuck", "shop/stuck"))
	lost.stop()
	silentAddressAt(t, lost.addr)
	writer := exec.CommandContext(t.Context(), "sh", "-c", `echo waiting >"$0/f"`, stuck)
	must(t, writer.Start())
	t.Cleanup(func() { n.crash(); _ = writer.Wait() })

	threads := func() int {
		tasks, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", n.plugin.cmd.Process.Pid))
		must(t, err)
		return len(tasks)
	}
	before := threads()
	for i := range 200 {
		_, err := n.stats(stuck)
		must(t, err)
		if i%20 == 0 {
			write(t, sound, fmt.Sprint(i))
		}
	}
	if after := threads(); after > before+20 {
		t.Errorf("the plugin had %d threads, and has %d", before, after)
	}
	must(t, n.unpublish(stuck))
}

var otherFiles = flag.Int("files", 100, "how many more files the volume of TestFSGroupNeedsNoChown has")

func TestFSGroupNeedsNoChown(t *testing.T) {
	t.Parallel()
	n, s := servedNode(t)
	root := n.publish(n.claim("root", "shop/a"))
	must(t, os.Mkdir(filepath.Join(root, "private"), 0o700))
	write(t, filepath.Join(root, "private"), "root's")
	for i := range *otherFiles {
		must(t, os.WriteFile(filepath.Join(root, "private", fmt.Sprint(i)), nil, 0o600))
	}
	sync := func() {
		_, err := control.Sync.Do(t.Context(), n.venus("a"), control.None{})
		must(t, err)
	}
	sync()
	before, err := s.admin.Volume(t.Context(), "a")
	must(t, err)

	// The user cannot pass kubelet's directories, so it is handed the mount.
	appendAs := func(target string, group uint32) error {
		dir, err := os.Open(target)
		must(t, err)
		defer dir.Close()
		cmd := exec.CommandContext(t.Context(), "sh", "-c", "printf ' and mine' >>/proc/self/fd/3/private/f")
		cmd.ExtraFiles = []*os.File{dir}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1000, Gid: 1000, Groups: []uint32{group}}}
		return cmd.Run()
	}
	if appendAs(root, 2000) == nil {
		t.Fatal("a user can write without an fsGroup")
	}
	req := n.claim("user", "shop/a")
	req.GetVolumeCapability().GetMount().VolumeMountGroup = "2000"
	began := time.Now()
	target := n.publish(req)
	t.Logf("With %d files, publishing took %s.", *otherFiles+1, time.Since(began))
	sync()
	if after, err := s.admin.Volume(t.Context(), "a"); err != nil || after.Stamp != before.Stamp {
		t.Errorf("publishing took the volume from stamp %d to %d (%v)", before.Stamp, after.Stamp, err)
	}
	if appendAs(target, 3000) == nil {
		t.Error("a user of another group can write")
	}
	must(t, appendAs(target, 2000))

	t.Log("The group outlasts a crash of the plugin and its keeper.")
	n.crash()
	n.start()
	kubetest.Eventually(t, func() error { return holds(filepath.Join(target, "private"), "root's and mine") })
	must(t, appendAs(target, 2000))
}

func TestMetricsAreServed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.learn(catalog.Volumes{"shop/a": startServer(t, t.TempDir()).create("a")})
	n.args.MetricsAddress = loopback.Free(t)
	n.start()
	n.publish(n.claim("pod", "shop/a"))
	n.wantRefusal(n.claim("other", "shop/missing"), codes.NotFound, "shop/missing")

	var page []byte
	kubetest.Eventually(t, func() error {
		answer, err := http.Get("http://" + n.args.MetricsAddress + "/metrics")
		if err != nil {
			return err
		}
		defer answer.Body.Close()
		page, err = io.ReadAll(answer.Body)
		return err
	})
	for _, want := range []string{
		`kubecoda_csi_calls_total{code="OK",method="NodePublishVolume"} 1`,
		`kubecoda_csi_calls_total{code="NotFound",method="NodePublishVolume"} 1`,
		`kubecoda_venus_pending_records{volume="a"} 0`,
		"kubecoda_csi_published_volumes 1",
		"kubecoda_csi_certificate_expiry_timestamp_seconds +Inf",
	} {
		if !strings.Contains(string(page), "\n"+want) {
			t.Errorf("the metrics lack %s", want)
		}
	}
}
