package csi_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
)

func TestPodsShareAVolume(t *testing.T) {
	t.Parallel()
	n, s := servedNode(t)
	inline := n.publish(n.inline("one", "shop", "a"))
	claimed := n.publish(n.claim("two", "shop/a/pvc-1234"))
	other := n.publish(n.inline("three", "shop", "b"))

	write(t, inline, "hello")
	must(t, holds(claimed, "hello"))
	must(t, absent(filepath.Join(other, "f")))
	s.awaitBytes("a", "hello")

	info, err := n.NodeGetInfo(t.Context(), &csipb.NodeGetInfoRequest{})
	if err != nil || info.GetNodeId() != "edge" {
		t.Errorf("the node is %v (%v)", info, err)
	}
}

func TestMountOptions(t *testing.T) {
	t.Parallel()
	n, _ := servedNode(t)
	writer := n.publish(n.claim("writer", "shop/a"))
	wantOptions(t, writer, "rw", "nosuid", "nodev")

	byPod, byMode, byOption := n.claim("pod", "shop/a"), n.claim("mode", "shop/a"), n.claim("option", "shop/a")
	byPod.Readonly = true
	byMode.VolumeCapability.AccessMode.Mode = csipb.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
	byOption.GetVolumeCapability().GetMount().MountFlags = []string{"ro", "noexec"}
	for _, req := range []*csipb.NodePublishVolumeRequest{byPod, byMode, byOption} {
		reader := n.publish(req)
		wantOptions(t, reader, "ro", "nosuid", "nodev")
		if err := os.Mkdir(filepath.Join(reader, "d"), 0o700); !errors.Is(err, unix.EROFS) {
			t.Errorf("writing gives %v", err)
		}
		write(t, writer, reader)
		must(t, holds(reader, reader))
	}
	wantOptions(t, byOption.GetTargetPath(), "noexec")

	both := n.claim("both", "shop/a")
	both.VolumeCapability.AccessMode.Mode = csipb.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
	both.VolumeContext["writable"] = "true"
	both.GetVolumeCapability().GetMount().MountFlags = []string{"noatime"}
	write(t, n.publish(both), "through a claim whose second mode writes")
}

func TestPublishIsIdempotent(t *testing.T) {
	t.Parallel()
	n, _ := servedNode(t)
	var calls errgroup.Group
	for i := range 12 {
		req := n.claim(fmt.Sprint(i%3), "shop/a")
		calls.Go(func() error {
			_, err := n.NodePublishVolume(t.Context(), req)
			return err
		})
	}
	must(t, calls.Wait())

	req := n.claim("0", "shop/a")
	if got := len(mountsAt(t, n.publish(req))); got != 1 {
		t.Errorf("the target has %d mounts", got)
	}
	req.Readonly = true
	n.wantRefusal(req, codes.AlreadyExists, "other options")
	n.wantRefusal(n.claim("0", "shop/b"), codes.AlreadyExists, "another volume")
}

func TestBadRequestsAreRefused(t *testing.T) {
	t.Parallel()
	type request = csipb.NodePublishVolumeRequest
	n, _ := servedNode(t)
	for cause, spoil := range map[string]func(*request){
		"id is missing":         func(r *request) { r.VolumeId = "" },
		"path is missing":       func(r *request) { r.TargetPath = "" },
		"--kubelet-dir":         func(r *request) { r.TargetPath = n.args.KubeletDir + "/pods/../mount" },
		"capability is missing": func(r *request) { r.VolumeCapability = nil },
		`option "suid"`:         func(r *request) { r.GetVolumeCapability().GetMount().MountFlags = []string{"suid"} },
		`attribute "namespace"`: func(r *request) { r.VolumeContext["namespace"] = "bank" },
		"needs the attribute":   func(r *request) { delete(r.GetVolumeContext(), "volume") },
		"NAME or NAMESPACE/":    func(r *request) { r.VolumeContext["volume"] = "shop/a/b" },
		`fsGroup "-1"`:          func(r *request) { r.GetVolumeCapability().GetMount().VolumeMountGroup = "-1" },
		"podInfoOnMount":        func(r *request) { delete(r.GetVolumeContext(), "csi.storage.k8s.io/pod.namespace") },
		"volumeHandle":          func(r *request) { delete(r.GetVolumeContext(), "csi.storage.k8s.io/ephemeral") },
		"Block": func(r *request) {
			r.VolumeCapability.AccessType = &csipb.VolumeCapability_Block{Block: &csipb.VolumeCapability_BlockVolume{}}
		},
	} {
		req := n.inline("pod", "shop", "a")
		spoil(req)
		n.wantRefusal(req, codes.InvalidArgument, cause)
	}
	foreign := n.inline("pod", "bank", "a")
	n.wantRefusal(foreign, codes.NotFound, `"bank/a"`)
	must(t, absent(foreign.GetTargetPath()))
}

func TestFailedPublishLeavesNoRecord(t *testing.T) {
	t.Parallel()
	n, _ := servedNode(t)
	req := n.claim("deleted", "shop/a")
	must(t, os.Remove(filepath.Dir(req.GetTargetPath())))
	n.wantRefusal(req, codes.Internal, "no such file")
	_, err := n.stats(req.GetTargetPath())
	wantCode(t, err, codes.NotFound, "no volume is published")
}

func TestVolumeNameCannotLeaveTheMountsDirectory(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.learn(catalog.Volumes{"shop/a": openVolume("../escaped", silentAddress(t))})
	n.start()
	n.wantRefusal(n.claim("pod", "shop/a"), codes.Unavailable, "cannot name a volume")
	must(t, absent(filepath.Join(n.args.StateDir, "escaped")))
}

func TestUnpublishDeletesNothing(t *testing.T) {
	t.Parallel()
	n, _ := servedNode(t)
	witness := n.publish(n.claim("witness", "shop/a"))
	write(t, witness, "precious")

	for name, disturb := range map[string]func(target string){
		"plain":     func(string) {},
		"half done": func(target string) { must(t, unix.Unmount(target, 0)) },
		"in use": func(target string) {
			file, err := os.Open(filepath.Join(target, "f"))
			must(t, err)
			t.Cleanup(func() { must(t, file.Close()) })
		},
	} {
		target := n.publish(n.claim(name, "shop/a"))
		disturb(target)
		for range 2 {
			must(t, n.unpublish(target))
			must(t, absent(target))
			must(t, holds(witness, "precious"))
		}
	}

	stray := n.claim("stray", "shop/a").GetTargetPath()
	must(t, os.Mkdir(stray, 0o700))
	write(t, stray, "under the mount")
	if err := n.unpublish(n.publish(n.claim("stray", "shop/a"))); err == nil || !strings.Contains(err.Error(), "not empty") {
		t.Errorf("a target with files of its own gives %v", err)
	}
	must(t, holds(stray, "under the mount"))
	must(t, holds(witness, "precious"))
}

func mountsAt(t *testing.T, dir string) []*mountinfo.Info {
	t.Helper()
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != dir, false })
	must(t, err)
	return mounts
}

// wantOptions checks every mount at dir.
func wantOptions(t *testing.T, dir string, options ...string) {
	t.Helper()
	mounts := mountsAt(t, dir)
	if len(mounts) == 0 {
		t.Errorf("nothing is mounted at %s", dir)
	}
	for _, mount := range mounts {
		for _, option := range options {
			if !slices.Contains(strings.Split(mount.Options, ","), option) {
				t.Errorf("%s is mounted %s, without %s", dir, mount.Options, option)
			}
		}
	}
}
