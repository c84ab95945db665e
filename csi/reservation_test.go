package csi_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// once is what kubelet sends for a pod's ReadWriteOnce claim.
func (n *node) once(pod, handle string) *csipb.NodePublishVolumeRequest {
	req := n.claim(pod, handle)
	req.VolumeCapability.AccessMode.Mode = csipb.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER
	return req
}

// awaitPublished asks again after a refusal, as kubelet does.
func (n *node) awaitPublished(req *csipb.NodePublishVolumeRequest) string {
	n.t.Helper()
	_, err := settled(n.t, n.NodePublishVolume, req)
	must(n.t, err)
	return req.GetTargetPath()
}

// setLink cuts or restores the node's link to Vice for one volume.
func (n *node) setLink(volume string, call control.Call[control.None, control.None]) {
	n.t.Helper()
	_, err := call.Do(n.t.Context(), n.venus(volume), control.None{})
	must(n.t, err)
}

// twoNodes returns nodes that have both mounted a volume before, its name at Vice, and its handle.
func twoNodes(t *testing.T) (a, b *member, atVice, handle string) {
	t.Helper()
	s := newSite(t)
	volume := s.volume("db", v1alpha1.Access{Namespaces: []v1alpha1.NamespaceAccess{{Name: "shop", Mode: v1alpha1.ReadWrite}}})
	a, b = s.join("a", nil), s.join("b", nil)
	for _, n := range []*member{a, b} {
		n.startOnline()
		must(t, n.unpublish(n.use("earlier", volume)))
	}
	return a, b, volume.Status.VolumeName, keyOf(volume)
}

func TestMovedPodWaitsForTheOldNodesWrites(t *testing.T) {
	t.Parallel()
	a, b, volume, handle := twoNodes(t)
	old, moved := a.publish(a.once("old", handle)), b.once("moved", handle)
	sibling := a.publish(a.once("sibling", handle))
	a.setLink(volume, control.Disconnect)
	write(t, old, "unsent")
	must(t, a.unpublish(old))
	b.wantRefusal(moved, codes.Unavailable, "node "+a.args.Node+" has the claim")
	must(t, absent(moved.GetTargetPath()))

	t.Log("Other claims of the volume are free, and the node that has this one can start pods offline.")
	b.publish(b.once("other", handle+"/other"))
	b.publish(b.claim("many", handle+"/many"))
	must(t, a.unpublish(sibling))
	old = a.publish(a.once("again", handle))

	t.Log("With all writes sent, it still keeps the claim for as long as it has a pod.")
	a.setLink(volume, control.Reconnect)
	a.site.server.awaitBytes(volume, "unsent")
	a.stop(syscall.SIGKILL)
	a.startOnline()
	b.wantRefusal(moved, codes.Unavailable, "out-of-service")
	write(t, old, "the last word")
	must(t, a.unpublish(old))
	must(t, holds(b.awaitPublished(moved), "the last word"))

	t.Log("Now the first node cannot start a pod offline.")
	a.setLink(volume, control.Disconnect)
	a.wantRefusal(a.once("back", handle), codes.Unavailable, "Vice cannot be asked")
}

func TestClaimSurvivesARebootOffline(t *testing.T) {
	t.Parallel()
	a, _, volume, handle := twoNodes(t)
	target := a.publish(a.once("pod", handle))
	write(t, target, "before")
	a.site.server.stop()
	a.crash()
	must(t, unix.Unmount(target, unix.MNT_DETACH))
	must(t, unix.Unmount(filepath.Join(a.args.StateDir, "mounts", volume), unix.MNT_DETACH))

	a.startOffline()
	must(t, holds(a.publish(a.once("pod", handle)), "before"))
}

func TestNodeThatHasBeenOutOfServiceNeedsViceOnce(t *testing.T) {
	t.Parallel()
	a, _, volume, handle := twoNodes(t)
	must(t, a.unpublish(a.publish(a.once("pod", handle))))
	a.setLink(volume, control.Disconnect)
	a.site.patch(a.object, fmt.Sprintf(`{"metadata": {"annotations": {%q: "then/now"}}}`, v1alpha1.OutOfServiceAnnotation))
	kubetest.Eventually(t, func() error {
		if text, err := os.ReadFile(filepath.Join(a.args.StateDir, "standing.json")); !strings.Contains(string(text), "then/now") {
			return fmt.Errorf("the node has noted %s (%w)", text, err)
		}
		return nil
	})
	a.wantRefusal(a.once("pod", handle), codes.Unavailable, "Vice cannot be asked")

	a.setLink(volume, control.Reconnect)
	must(t, a.unpublish(a.awaitPublished(a.once("pod", handle))))
	a.setLink(volume, control.Disconnect)
	a.publish(a.once("pod", handle))
}

func TestLateWritesOfANodeThatIsGoneAreKeptAside(t *testing.T) {
	t.Parallel()
	a, b, volume, handle := twoNodes(t)
	s := a.site
	old := a.publish(a.once("old", handle))
	must(t, errors.Join(os.WriteFile(filepath.Join(old, "untouched"), []byte("1"), 0o600), os.WriteFile(filepath.Join(old, "removed"), []byte("2"), 0o600)))
	write(t, old, "sent")
	s.server.awaitBytes(volume, "12sent")
	a.setLink(volume, control.Disconnect)
	write(t, old, "late")
	must(t, errors.Join(os.Remove(filepath.Join(old, "removed")), os.WriteFile(filepath.Join(old, "new"), []byte("3"), 0o600)))

	s.patch(a.object, `{"spec": {"taints": [{"key": "node.kubernetes.io/out-of-service", "value": "nodeshutdown", "effect": "NoExecute"}]}}`)
	moved := b.publish(b.once("moved", handle))
	must(t, holds(moved, "sent"))
	write(t, moved, "the successor's")

	t.Log("The node comes back. Its pod goes on with its own files, and no new pod gets those.")
	a.setLink(volume, control.Reconnect)
	kubetest.Eventually(t, func() error {
		if status, err := control.GetStatus.Do(t.Context(), a.venus(volume), control.None{}); err != nil || status.State != control.Disconnected || status.Reason == "" {
			return fmt.Errorf("the status is %+v (%w)", status, err)
		}
		return nil
	})
	a.wantRefusal(a.claim("reader", handle+"/many"), codes.Unavailable, "declared gone")
	a.stop(syscall.SIGKILL)
	a.startOnline()
	must(t, holds(old, "late"))
	write(t, old, "later still")
	must(t, a.unpublish(old))

	t.Log("Its log goes to a volume of its own, and the node then follows the live one again.")
	kubetest.Eventually(t, func() error { return holds(a.awaitPublished(a.claim("reader", handle+"/many")), "the successor's") })
	live, err := s.server.admin.Volume(t.Context(), volume)
	if err != nil || len(live.Kept) != 1 || live.Conflicts > 0 {
		t.Fatalf("the volume is %+v (%v)", live, err)
	}
	wantFiles(t, moved, "f", "removed", "untouched")
	keptVolume := &v1alpha1.CodaVolume{Spec: v1alpha1.CodaVolumeSpec{VolumeStorageGroup: s.name}}
	keptVolume.Namespace, keptVolume.Name = s.name, "kept"
	s.add(keptVolume)
	keptVolume.Status.VolumeName = live.Kept[0]
	must(t, s.Status().Update(t.Context(), keptVolume))
	kept := b.use("inspector", keptVolume)
	wantFiles(t, kept, "f", "new", "untouched")
	must(t, holds(kept, "later still"))

	t.Log("It can have the claim again.")
	s.patch(a.object, `{"spec": {"taints": null}}`)
	must(t, b.unpublish(moved))
	must(t, holds(a.awaitPublished(a.once("back", handle)), "the successor's"))
}

func TestDeletedNodeWithNoCopyAtViceKeepsAnArchive(t *testing.T) {
	t.Parallel()
	a, b, volume, handle := twoNodes(t)
	s := a.site
	old := a.publish(a.once("old", handle))
	a.setLink(volume, control.Disconnect)
	write(t, old, "late")
	must(t, a.unpublish(old))
	must(t, s.Delete(t.Context(), a.object))
	moved := b.publish(b.once("moved", handle))
	all, err := s.server.admin.Volumes(t.Context())
	if err != nil || len(all) != 2 {
		t.Fatalf("the volumes are %+v (%v)", all, err)
	}
	must(t, s.server.admin.DeleteVolume(t.Context(), all[1].Name))

	a.setLink(volume, control.Reconnect)
	a.plugin.awaitLog("kept in an archive")
	if archives, err := filepath.Glob(filepath.Join(a.args.StateDir, "cache", "archives", "*.tar")); len(archives) != 1 {
		t.Errorf("the archives are %q (%v)", archives, err)
	}
	wantFiles(t, a.awaitPublished(a.claim("reader", handle+"/many")))
	wantFiles(t, moved)
}

func wantFiles(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	if fmt.Sprint(names) != fmt.Sprint(want) {
		t.Errorf("%s has %q, want %q", dir, names, want)
	}
}
