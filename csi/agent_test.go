package csi_test

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
)

func TestNodeFollowsTheAPIServer(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	n, volume := s.join("a", nil), s.volume("data", v1alpha1.Access{})
	n.startOnline()
	must(t, n.unpublish(n.use("first", volume)))

	t.Log("What the agent wrote is enough to start and publish offline.")
	n.crash()
	s.server.stop()
	n.startOffline()
	target := n.publish(n.inline("second", s.name, "data"))
	write(t, target, "unsent")
	must(t, n.unpublish(target))
	n.stop(syscall.SIGTERM)

	t.Log("The node reports what it holds, and that it cannot send it.")
	n.startOnline()
	report := n.awaitVolume(func(v v1alpha1.VolumeReport) bool { return strings.Contains(v.Reason, s.server.addr) })
	if v := report.Volumes[0]; v.Name != keyOf(volume) || v.VolumeName != volume.Status.VolumeName || v.Link != v1alpha1.LinkDisconnected ||
		v.Mounted || v.PendingBytes != 6 || v.PendingSince == nil || report.PendingBytes != 6 || report.Cache.UsedBytes == 0 {
		t.Errorf("the report is %+v", report)
	}

	t.Log("Vice has moved, and the log follows it although no pod has the volume.")
	s.server = startSecureServer(t, s.ca, s.server.dataDir, loopback.AnyPort())
	s.group.Status.Servers = []string{s.server.addr}
	must(t, s.Status().Update(t.Context(), s.group))
	s.server.awaitBytes(volume.Status.VolumeName, "unsent")
	n.awaitReport(func(r v1alpha1.NodeReport) bool { return r.PendingRecords == 0 && len(r.Volumes) == 0 })

	t.Log("Asked to sync, it answers once Vice has everything.")
	write(t, n.use("third", volume), "synced at once")
	answer := n.askToSync("now")
	stored, err := s.server.admin.Volume(t.Context(), volume.Status.VolumeName)
	if err != nil || stored.Bytes != 14 || answer != "" {
		t.Errorf("the answer is %q, and Vice has %d bytes (%v)", answer, stored.Bytes, err)
	}

	t.Log("A CodaNode that is deleted comes back.")
	must(t, s.Delete(t.Context(), n.codaNode()))
	n.awaitVolume(func(v v1alpha1.VolumeReport) bool { return v.Writable && v.Link == v1alpha1.LinkConnected })
}

func TestDeletedVolumeLeavesAnArchive(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	n, volume := s.join("a", nil), s.volume("data", v1alpha1.Access{})
	s.patch(volume, `{"metadata": {"finalizers": ["kubecoda.io/test"]}}`)
	n.startOnline()
	target := n.use("pod", volume)
	s.server.stop()
	write(t, target, "the only copy")

	t.Log("While the deletion waits, no new pod gets the volume, and the node says why it should wait.")
	must(t, s.Delete(t.Context(), volume))
	n.awaitCatalog(volume, func(v catalog.Volume) bool { return v.Deleting })
	n.wantRefusal(n.inline("new", s.name, "data"), codes.FailedPrecondition, "being deleted")
	n.awaitVolume(func(v v1alpha1.VolumeReport) bool { return v.Writable })

	t.Log("It is forced. The pod keeps the volume, and after it the node keeps an archive.")
	s.patch(volume, `{"metadata": {"finalizers": null}}`)
	n.awaitCatalog(volume, func(v catalog.Volume) bool { return v.Name == "" })
	n.wantRefusal(n.inline("new", s.name, "data"), codes.NotFound, keyOf(volume))
	must(t, holds(target, "the only copy"))
	must(t, n.unpublish(target))
	n.plugin.awaitLog("kept in an archive")
	must(t, absent(filepath.Join(n.args.StateDir, "mounts", volume.Status.VolumeName)))
	archives, err := filepath.Glob(filepath.Join(n.args.StateDir, "cache", "archives", "*.tar"))
	if err != nil || len(archives) != 1 || !archiveHas(t, archives[0], "the only copy") {
		t.Fatalf("the file is not in the archives %q (%v)", archives, err)
	}

	t.Log("The node is not safe to retire while it has that.")
	if answer := n.askToSync("with"); !strings.Contains(answer, archives[0]) {
		t.Errorf("the node answers %q", answer)
	}
	must(t, os.Remove(archives[0]))
	if answer := n.askToSync("without"); answer != "" {
		t.Errorf("the node answers %q", answer)
	}
}

func TestVolumeThatVanishesFromTheAPIServerKeepsItsLogWhileViceHasIt(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	n := s.join("a", nil)
	kept, deleted := s.volume("kept", v1alpha1.Access{}), s.volume("deleted", v1alpha1.Access{})
	n.startOnline()
	targets := []string{n.use("first", kept), n.use("second", deleted)}
	n.crash()
	must(t, s.server.admin.DeleteVolume(t.Context(), deleted.Status.VolumeName))
	s.server.stop()
	n.startOffline()
	for _, target := range targets {
		// The plugin restores dead mounts in the background.
		kubetest.Eventually(t, func() error { return os.WriteFile(filepath.Join(target, "f"), []byte("unsent"), 0o600) })
		must(t, n.unpublish(target))
	}
	n.stop(syscall.SIGTERM)
	must(t, errors.Join(s.Delete(t.Context(), kept), s.Delete(t.Context(), deleted)))

	t.Log("The node still reports both backlogs.")
	n.startOnline()
	n.awaitCatalog(kept, func(v catalog.Volume) bool { return v.Name == "" })
	n.awaitReport(func(r v1alpha1.NodeReport) bool {
		return len(r.Volumes) == 2 && r.Volumes[0].PendingBytes == 6 && r.Volumes[1].PendingBytes == 6
	})

	t.Log("Vice gets the one, and only the other is archived.")
	startSecureServer(t, s.ca, s.server.dataDir, s.server.addr).awaitBytes(kept.Status.VolumeName, "unsent")
	n.plugin.awaitLog("kept in an archive")
	n.awaitReport(func(r v1alpha1.NodeReport) bool { return len(r.Volumes) == 0 })
	if archives, err := filepath.Glob(filepath.Join(n.args.StateDir, "cache", "archives", "*.tar")); len(archives) != 1 {
		t.Errorf("the archives are %q (%v)", archives, err)
	}
}

func TestVolumesOfOneNameAreNeverMixed(t *testing.T) {
	t.Parallel()
	north, south := newSite(t), newSite(t)
	older, younger := north.volumeAs("data", north.name, v1alpha1.Access{}), south.volumeAs("data", north.name, v1alpha1.Access{})
	n := north.join("a", north.shops())
	n.startOnline()
	target := n.use("first", younger)
	south.server.stop()
	write(t, target, "the south's")
	n.awaitCatalog(older, func(v catalog.Volume) bool { return v.Name != "" })
	refused := func() {
		t.Helper()
		n.wantRefusal(n.inline("second", north.name, "data"), codes.FailedPrecondition, south.name)
	}

	t.Log("The first that the node uses has the name, for pods and for profiles, also after a restart.")
	refused()
	profile := north.profile(north.name, "all", older, v1alpha1.HoardEntry{Path: "."})
	if got := n.awaitCoverage(profile, "Failed"); !strings.Contains(got.Detail, south.name) {
		t.Errorf("the profile has %+v", got)
	}
	n.awaitVolume(func(v v1alpha1.VolumeReport) bool { return v.Name == keyOf(younger) && v.PendingRecords > 0 })
	n.stop(syscall.SIGKILL)
	n.startOnline()
	refused()

	t.Log("It keeps the name until its last pod has gone, and then the other starts afresh.")
	must(t, south.Delete(t.Context(), younger))
	n.awaitCatalog(younger, func(v catalog.Volume) bool { return v.Name == "" })
	refused()
	must(t, holds(target, "the south's"))
	must(t, n.unpublish(target))
	n.plugin.awaitLog("kept in an archive")
	n.awaitCoverage(profile, "")
	target = n.use("second", older)
	must(t, absent(filepath.Join(target, "f")))
	write(t, target, "north")
	north.server.awaitBytes(older.Status.VolumeName, "north")
}

func TestLostCatalogForgetsNoVolume(t *testing.T) {
	t.Parallel()
	n, s := servedNode(t)
	target := n.publish(n.claim("pod", "shop/a"))
	s.stop()
	write(t, target, "unsent")
	must(t, n.unpublish(target))
	n.stop(syscall.SIGTERM)
	must(t, os.WriteFile(filepath.Join(n.args.StateDir, "catalog.json"), nil, 0o600))

	n.start()
	startServerAt(t, s.dataDir, s.addr).awaitBytes("a", "unsent")
}

func archiveHas(t *testing.T, path, contents string) bool {
	t.Helper()
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	for archive := tar.NewReader(file); ; {
		if _, err := archive.Next(); errors.Is(err, io.EOF) {
			return false
		}
		got, err := io.ReadAll(archive)
		must(t, err)
		if string(got) == contents {
			return true
		}
	}
}

func TestAccessHoldsOffline(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	n := s.join("a", map[string]string{"role": "till"})
	volumes := map[string]v1alpha1.Access{
		"own":       {},
		"shared":    {Namespaces: []v1alpha1.NamespaceAccess{{Name: "partner"}, {Name: "*", Mode: v1alpha1.ReadOnly}}},
		"pushed":    {Nodes: []v1alpha1.NodeAccess{{Selector: map[string]string{"role": "till"}, Mode: v1alpha1.ReadOnly}}},
		"elsewhere": {Nodes: []v1alpha1.NodeAccess{{Name: "another"}}},
	}
	n.startOnline()
	for name, access := range volumes {
		volume := s.volume(name, access)
		n.awaitCatalog(volume, func(v catalog.Volume) bool { return v.Name != "" })
	}
	n.plugin.awaitLog("Enrolled group=" + s.name)
	n.crash()
	n.startOffline()

	for i, c := range []struct {
		namespace, volume string
		readOnly          bool
		refusal           string
	}{
		{s.name, "own", false, ""},
		{"partner", "own", true, `does not admit the namespace "partner"`},
		{s.name, "shared", false, ""},
		{"partner", "shared", false, ""},
		{"stranger", "shared", true, ""},
		{"stranger", "shared", false, `read-only for the namespace "stranger"`},
		{s.name, "pushed", true, ""},
		{s.name, "pushed", false, "read-only for this node"},
		{s.name, "elsewhere", true, "does not admit this node"},
	} {
		key := s.name + "/" + c.volume
		inline, claim := n.inline(fmt.Sprint("inline", i), c.namespace, key), n.claim(fmt.Sprint("claim", i), key)
		claim.VolumeContext["csi.storage.k8s.io/pod.namespace"] = c.namespace
		if c.refusal != "" { // the claim's mode does not bind the container runtime
			claim.VolumeCapability.AccessMode.Mode = csipb.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
		}
		for _, req := range []*csipb.NodePublishVolumeRequest{inline, claim} {
			if req.Readonly = c.readOnly; c.refusal == "" {
				wantOptions(t, n.publish(req), map[bool]string{true: "ro", false: "rw"}[c.readOnly])
			} else {
				n.wantRefusal(req, codes.PermissionDenied, c.refusal)
				must(t, absent(req.GetTargetPath()))
			}
		}
	}
}

func TestPodGetsItsVolumeBackAfterTheCacheIsDamaged(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	n, volume := s.join("a", nil), s.volume("data", v1alpha1.Access{})
	n.startOnline()
	target := n.use("pod", volume)
	write(t, target, "sent")
	s.server.awaitBytes(volume.Status.VolumeName, "sent")
	s.server.stop()
	n.stop(syscall.SIGKILL)
	must(t, os.RemoveAll(filepath.Join(n.args.StateDir, "cache", "store")))

	n.startOnline()
	n.plugin.awaitLog("Cannot restore a pod's mount")
	startSecureServer(t, s.ca, s.server.dataDir, s.server.addr)
	kubetest.Eventually(t, func() error { return holds(target, "sent") })
	n.awaitVolume(func(v v1alpha1.VolumeReport) bool { return strings.Contains(v.Reason, "damaged") })
	if answer := n.askToSync("now"); !strings.Contains(answer, "damaged-1") {
		t.Errorf("asked whether it is safe to retire, the node answers %q", answer)
	}
}
