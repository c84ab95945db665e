package controllers_test

import (
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// One API server plays both clusters: the edge's group knows only its Secret.
func TestEdgeUsesTheVolumesThatItsHubGrants(t *testing.T) {
	r := newRig(t)
	hub, pods := r.servingGroup(1)
	private := r.readyVolume("private")
	shared := r.createVolume("shared", v1alpha1.CodaVolumeSpec{Access: v1alpha1.Access{Nodes: []v1alpha1.NodeAccess{{Name: "*@ship"}}}})
	r.awaitReason(shared, v1alpha1.ReasonAvailable)

	edge := &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: r.id + "-edge"}}
	edge.Spec.External = &v1alpha1.External{SecretName: r.id + "-site"}
	r.create(edge)
	r.awaitMessage(edge, v1alpha1.ReasonInvalidCA, "not found")
	files, err := r.secret("-vice-ca")
	r.must(err)
	ca, err := pki.LoadAuthority(files)
	r.must(err)
	site, err := ca.NewSite("ship", []string{shared.Status.VolumeName}, pki.SiteLifetime)
	r.must(err)
	secret := r.createSecret("-site", site.Files().Data())
	r.awaitMessage(edge, v1alpha1.ReasonInvalidCA, `"servers"`)
	secret.Data["servers"] = []byte(strings.Join(hub.Status.Servers[1:], ",") + "\n")
	r.must(r.Update(t.Context(), secret))
	r.awaitReason(edge, v1alpha1.ReasonExternal)

	attach := func(name, externalName, reason string) *v1alpha1.CodaVolume {
		t.Helper()
		volume := r.createVolume(name, v1alpha1.CodaVolumeSpec{VolumeStorageGroup: edge.Name, ExternalName: externalName})
		r.awaitReason(volume, reason)
		return volume
	}
	volume := attach("first", "default/"+shared.Name, v1alpha1.ReasonAvailable)
	for name, externalName := range map[string]string{"second": shared.Status.VolumeName, "greedy": private.Status.VolumeName, "nameless": ""} {
		refused := attach(name, externalName, v1alpha1.ReasonNotGranted)
		if refused.Status.VolumeName != "" {
			t.Errorf("nodes could mount %s", name)
		}
		r.must(r.Delete(t.Context(), refused))
	}

	r.awaitReason(r.createVolume("misplaced", v1alpha1.CodaVolumeSpec{ExternalName: private.Status.VolumeName}), v1alpha1.ReasonInvalidSettings)

	n := r.addNode("a", nil)
	own := n.enrol(edge)
	r.must(r.mkdir(r.dialWith(rpc.Security{Keyring: own.Keyring()}, edge.Status.Servers...), n.Name, volume, "log"))
	if r.read(own, edge, private) == nil {
		t.Error("the edge's node reads a volume that was not granted")
	}
	r.patch(hub, `{"spec":{"revokedNodes":["`+n.Name+`@ship"]}}`)
	r.await(hub, func() bool { return len(hub.Status.RevokedNodes) == 1 })
	if err := r.read(own, edge, volume); !says(err, "was revoked") {
		t.Errorf("a node that the hub has revoked got %v", err)
	}

	// The edge's own revokedNodes make the hub refuse a certificate that a thief has taken.
	thief := r.addNode("c", nil)
	stolen := thief.enrol(edge)
	r.must(r.read(stolen, edge, volume))
	r.patch(edge, `{"spec":{"revokedNodes":["`+thief.Name+`","`+n.Name+`"]}}`)
	r.await(edge, func() bool { return len(edge.Status.RevokedNodes) == 2 })
	if err := r.read(stolen, edge, volume); !says(err, "was revoked") {
		t.Errorf("a node that its own cluster has revoked got %v", err)
	}
	r.patch(edge, `{"spec":{"revokedNodes":["n@shop"]}}`)
	r.awaitMessage(edge, v1alpha1.ReasonRevocationPending, "only single nodes of its own")

	// Taken off the edge's list, a node can enrol again, unless the hub revokes it too.
	r.patch(edge, `{"spec":{"revokedNodes":null}}`)
	r.await(edge, func() bool { return len(edge.Status.RevokedNodes) == 0 })
	r.must(r.read(thief.enrol(edge), edge, volume))
	for who, files := range map[string]pki.Files{"the stolen certificate": stolen, "the node that the hub revokes": n.enrol(edge)} {
		if err := r.read(files, edge, volume); !says(err, "was revoked") {
			t.Errorf("%s got %v", who, err)
		}
	}

	// The edge needs no hub to let go of a volume or to declare one, and the hub keeps it.
	pods.stop(0)
	r.patch(edge, `{"spec":{"revokedNodes":["stolen"]}}`)
	r.awaitReason(edge, v1alpha1.ReasonHubUnreachable)
	r.awaitMessage(edge, v1alpha1.ReasonRevocationPending, "cannot reach Vice")
	r.must(r.Delete(t.Context(), volume))
	r.awaitGone(volume)
	if again := attach("again", shared.Status.VolumeName, v1alpha1.ReasonGroupNotReady); again.Status.VolumeName != shared.Status.VolumeName {
		t.Errorf("during an outage, the volume is %q", again.Status.VolumeName)
	}
	pods.start(0)
	other := r.addNode("b", nil).enrol(edge)
	kubetest.Eventually(t, func() error { return r.read(other, edge, shared) })
	r.await(edge, func() bool { return len(edge.Status.RevokedNodes) == 1 })
}

func TestExposeKeepsAService(t *testing.T) {
	r := newRig(t)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{Expose: &v1alpha1.Expose{Annotations: map[string]string{"a": "b"}}})
	service := &corev1.Service{ObjectMeta: r.child("-vice-external")}
	r.await(service, func() bool {
		return service.Spec.Type == corev1.ServiceTypeLoadBalancer && service.Annotations["a"] == "b"
	})
	// Ports at the bottom of the range are given out last.
	r.patch(group, `{"spec":{"expose":{"type":"NodePort","nodePort":30043}}}`)
	r.await(service, func() bool {
		return service.Spec.Type == corev1.ServiceTypeNodePort && service.Spec.Ports[0].NodePort == 30043
	})
	r.patch(group, `{"spec":{"expose":null}}`)
	r.awaitGone(service)
}
