package controllers_test

import (
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/internal/vicename"
)

func TestKeptVolumeGetsACodaVolume(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server := r.dial(group.Status.Servers...)
	volume := r.createVolume("db", v1alpha1.CodaVolumeSpec{Capacity: new(resource.MustParse("1Mi"))})
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	r.writeFile(server, volume, "sent")
	live, err := server.Volume(t.Context(), volume.Status.VolumeName)
	r.must(err)
	ids := tree.NewMint()
	gone := ids.Next()
	for _, request := range []protocol.ReserveRequest{{Holder: gone, Node: "a"}, {Holder: ids.Next(), Node: "b", Preempt: gone}} {
		request.Sequence, request.Claims = 1, []string{"claim"}
		_, err := server.Reserve(t.Context(), live.ID, request)
		r.must(err)
	}
	atVice, err := server.KeepAside(t.Context(), live.ID, gone, true)
	r.must(err)

	_, name, _ := strings.Cut(vicename.Reference(atVice.Name), "/")
	kept := &v1alpha1.CodaVolume{ObjectMeta: metav1.ObjectMeta{Namespace: volume.Namespace, Name: name}}
	r.awaitReason(kept, v1alpha1.ReasonAvailable)
	if event := r.awaitEvent(volume, "ChangesKeptAside"); !strings.Contains(event.Note, name) || !strings.HasPrefix(name, volume.Name+"-kept-") {
		t.Errorf("the Event says %q of CodaVolume %s", event.Note, name)
	}
	if kept.Status.VolumeName != atVice.Name || kept.Annotations[v1alpha1.KeptFromAnnotation] != volume.Name || !kept.Spec.Capacity.Equal(*volume.Spec.Capacity) {
		t.Errorf("the kept volume %s has become %+v", atVice.Name, kept)
	}

	t.Log("Once deleted, it stays so.")
	r.must(r.Delete(t.Context(), kept))
	r.awaitGone(kept)
	r.patch(volume, `{"spec":{"capacity":"2Mi"}}`)
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	r.awaitGone(kept)
}
