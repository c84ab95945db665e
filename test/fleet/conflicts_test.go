package fleet

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/test/rig"
)

// There is no kubelet here to forward a port: the end-to-end tests have that.
func TestConflictsAreSettledWithoutAMount(t *testing.T) {
	t.Parallel()
	u, site := newUser(t), rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"d/f": "old\n"})
	a, b := nodes[0], nodes[1]
	a.Disconnect()
	a.Write("d/f", "from a\n")
	b.Write("d/f", "from b\n")
	rig.Converge(t, b, a)

	group := &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: u.namespace}}
	volume := &v1alpha1.CodaVolume{ObjectMeta: u.named("notes"), Spec: v1alpha1.CodaVolumeSpec{VolumeStorageGroup: group.Name}}
	service := &corev1.Service{ObjectMeta: u.named("member"), Spec: corev1.ServiceSpec{Ports: []corev1.ServicePort{{Port: 7243}}}}
	u.create(group, volume, service)
	u.bindClaim("data", u.namespace+"/notes/pvc-1")
	volume.Status = v1alpha1.CodaVolumeStatus{VolumeName: rig.VolumeName, Conflicts: 1}
	rig.Check(t, u.Status().Update(t.Context(), volume))
	u.wantRefusal("conflicts notes", "has no member that is ready")
	group.Status.Members = []v1alpha1.Member{{Name: service.Name, Address: service.Spec.ClusterIP + ":7243", Ready: true}}
	rig.Check(t, u.Status().Update(t.Context(), group))

	server := "--server=" + site.Address
	u.wantLines(u.run("conflicts", server), u.namespace+`/notes \w+ Open .* d/f a and b both wrote it`)
	u.wantLines(u.run("conflicts", "show", "pvc/data", "/d/f", server), `.from a`, `.from b`)
	u.run("conflicts", "resolve", "notes", "d/f", "--keep", "local", server)
	b.AwaitTree(rig.Files{"d/f": "from a\n"})
	u.wantLines(u.run("conflicts", "list", "data", server), "No conflicts")
}
