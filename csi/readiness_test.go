package csi_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/test/rig"
)

// awaitVersion waits until the node says that it has all of a profile's present generation.
func (m *member) awaitVersion(profile *v1alpha1.HoardProfile) (version int64) {
	m.t.Helper()
	m.awaitReport(func(r v1alpha1.NodeReport) bool {
		if len(r.Profiles) != 1 || r.Profiles[0].Generation != profile.Generation || r.Profiles[0].Reason != "" {
			return false
		}
		version = r.Profiles[0].Version
		return version != 0
	})
	return version
}

// release writes the file models/f in source, and returns the version that the volume then has at Vice.
func (m *member) release(source string, volume *v1alpha1.CodaVolume, contents string) int64 {
	m.t.Helper()
	must(m.t, os.MkdirAll(filepath.Join(source, "models"), 0o755))
	write(m.t, filepath.Join(source, "models"), contents)
	m.sync(volume.Status.VolumeName)
	atVice, err := m.site.server.admin.Volume(m.t.Context(), volume.Status.VolumeName)
	must(m.t, err)
	return int64(atVice.Stamp)
}

// waitingPod is what kubelet sends for a pod that waits for the hoard.
func (m *member) waitingPod(pod string, volume *v1alpha1.CodaVolume) *csipb.NodePublishVolumeRequest {
	req := m.inline(pod, volume.Namespace, volume.Name)
	req.VolumeContext["waitForHoard"] = "true"
	return req
}

func TestNodeVouchesOnlyForAVersionThatViceHasNamed(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	core, shop, volume := s.join("core", nil), s.join("shop", s.shops()), s.volume("models", v1alpha1.Access{})
	core.startOnline()
	shop.startOnline()
	source := core.use("trainer", volume)
	first := core.release(source, volume, "first")
	profile := s.profile(s.name, "models", volume, v1alpha1.HoardEntry{Path: "models"})
	if got := shop.awaitVersion(profile); got < first {
		t.Errorf("the node has version %d, and Vice had %d", got, first)
	}

	t.Log("While the node is down, a new version is published. It comes back to the API server, but not to Vice.")
	shop.crash()
	second := core.release(source, volume, "second")
	s.patch(profile, `{"spec": {"refresh": "second"}}`)
	s.server.stop()
	shop.startOnline()
	shop.awaitReport(func(r v1alpha1.NodeReport) bool {
		return len(r.Profiles) == 1 && r.Profiles[0].Generation == profile.Generation && r.Profiles[0].Reason == "" && r.Profiles[0].Version == 0 &&
			r.Volumes[0].Link == v1alpha1.LinkDisconnected
	})

	t.Log("Once it vouches for that version, it has the files with no help from Vice.")
	s.server = startSecureServer(t, s.ca, s.server.dataDir, s.server.addr)
	if got := shop.awaitVersion(profile); got < second {
		t.Errorf("the node has version %d, and Vice had %d", got, second)
	}
	s.server.stop()
	must(t, holds(filepath.Join(shop.use("till", volume), "models"), "second"))
}

func TestPodWaitsForItsNodesHoard(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	uplink := rig.NewLink(t, s.server.addr)
	s.group.Status.Servers = []string{uplink.Address}
	must(t, s.Status().Update(t.Context(), s.group))
	core, shop, volume := s.join("core", nil), s.join("shop", s.shops()), s.volume("models", v1alpha1.Access{})
	core.startOnline()
	shop.args.DownloadLimit = 32 << 10
	shop.startOnline()
	source := core.use("trainer", volume)
	shop.awaitCatalog(volume, func(v catalog.Volume) bool { return v.Name != "" })

	t.Log("The refusals, which become the pod's Events, say what it waits for.")
	misspelt, stranger, till := shop.waitingPod("misspelt", volume), shop.waitingPod("stranger", volume), shop.waitingPod("till", volume)
	misspelt.VolumeContext["waitForHoard"] = "ture"
	shop.wantRefusal(misspelt, codes.InvalidArgument, `waitForHoard: "ture" is neither true nor false`)
	stranger.VolumeContext["volume"], stranger.VolumeContext["csi.storage.k8s.io/pod.namespace"] = keyOf(volume), "default"
	shop.wantRefusal(stranger, codes.PermissionDenied, "does not admit the namespace")
	shop.wantRefusal(till, codes.Unavailable, "no HoardProfile of that volume selects this node")
	profile := s.profile(s.name, "models", volume, v1alpha1.HoardEntry{Path: "models"})
	shop.awaitCoverage(profile, "NoSuchPath")
	shop.wantRefusal(till, codes.Unavailable, "HoardProfile "+keyOf(profile)+" has 0 of the 0 files known so far (NoSuchPath): models")
	must(t, absent(till.GetTargetPath()))

	t.Log("The pod starts once the files have come.")
	core.release(source, volume, "first")
	_, err := settled(t, shop.NodePublishVolume, till)
	must(t, err)
	must(t, holds(filepath.Join(till.GetTargetPath(), "models"), "first"))

	t.Log("While a version that was asked for is on its way, a new pod waits, and the running one keeps its volume.")
	core.release(source, volume, rig.Noise(1, 8<<20))
	s.patch(profile, `{"spec": {"refresh": "second"}}`)
	shop.awaitCoverage(profile, "Fetching")
	shop.wantRefusal(shop.waitingPod("next", volume), codes.Unavailable, "a newer version of HoardProfile "+keyOf(profile)+" is being fetched")
	shop.publish(till)

	t.Log("It also waits while a plugin that has just started gets in touch with Vice, over a slow link.")
	shop.crash()
	uplink.SetDelay(100 * time.Millisecond)
	shop.startOffline()
	shop.wantRefusal(shop.waitingPod("next", volume), codes.Unavailable, "a newer version of HoardProfile "+keyOf(profile)+" is being fetched")

	t.Log("After a reboot with no network, that pod starts at the first try, with the last whole version.")
	s.server.stop()
	shop.crash()
	must(t, unix.Unmount(till.GetTargetPath(), unix.MNT_DETACH))
	must(t, unix.Unmount(filepath.Join(shop.args.StateDir, "mounts", volume.Status.VolumeName), unix.MNT_DETACH))
	shop.startOffline()
	must(t, holds(filepath.Join(shop.publish(shop.waitingPod("next", volume)), "models"), "first"))
}
