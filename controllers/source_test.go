package controllers_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// writeFile makes a file in a volume's root, whose name is also its contents.
func (r *rig) writeFile(vice *rpc.Client, volume *v1alpha1.CodaVolume, name string) {
	r.t.Helper()
	found, err := vice.Volume(r.t.Context(), volume.Status.VolumeName)
	r.must(err)
	ref, err := content.Save(r.t.Context(), vice.Chunks(found.ID), strings.NewReader(name), int64(len(name)))
	r.must(err)
	ids := tree.NewMint()
	file := ids.Next()
	_, err = vice.Reintegrate(r.t.Context(), found.ID, protocol.Batch{ID: ids.Next(), Node: "a", Records: []tree.Record{
		{ID: ids.Next(), Op: tree.OpCreate, Object: file, Kind: tree.File, To: tree.Link{Dir: tree.Root, Name: name}, Traits: tree.Traits{Mode: 0o600}},
		{ID: ids.Next(), Op: tree.OpStore, Object: file, Kind: tree.File, Content: ref},
	}})
	r.must(err)
}

func TestSnapshotsAndClones(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server := r.dial(group.Status.Servers...)
	source := r.createVolume("source", v1alpha1.CodaVolumeSpec{Access: v1alpha1.Access{Nodes: []v1alpha1.NodeAccess{{Name: "a"}}}})
	r.awaitReason(source, v1alpha1.ReasonAvailable)
	r.writeFile(server, source, "four")
	atVice := func(volume *v1alpha1.CodaVolume) protocol.Volume {
		t.Helper()
		r.awaitReason(volume, v1alpha1.ReasonAvailable)
		found, err := server.Volume(t.Context(), volume.Status.VolumeName)
		r.must(err)
		return found
	}

	clone := r.createVolume("clone", v1alpha1.CodaVolumeSpec{Source: r.id + "-snapshot", Capacity: new(resource.MustParse("3"))})
	r.awaitReason(clone, v1alpha1.ReasonSourceNotReady)
	snapshot := r.createVolume("snapshot", v1alpha1.CodaVolumeSpec{Source: source.Name, Snapshot: true})
	taken := atVice(snapshot)
	r.writeFile(server, source, "later")
	if !taken.ReadOnly || snapshot.Status.SourceBytes != 4 || snapshot.NamespaceAccess("default") != v1alpha1.ReadOnly {
		t.Errorf("the snapshot is %+v, with the status %+v", taken, snapshot.Status)
	}
	r.wantMessage(r.awaitReason(clone, v1alpha1.ReasonInvalidSource), "more than the capacity")
	r.patch(clone, `{"spec":{"capacity":"100"}}`)
	copied := atVice(clone)
	if copied.Bytes != 4 || copied.ReadOnly || copied.Settings.Capacity != 100 {
		t.Errorf("the clone is %+v", copied)
	}
	if diff := cmp.Diff(atVice(source).Settings.Access, copied.Settings.Access); diff != "" || clone.NodeAccess("b", nil) != v1alpha1.NoAccess {
		t.Errorf("a copy admits other nodes than its source (-want +got):\n%s", diff)
	}

	foreign := r.createVolumeIn("kube-public", "foreign", v1alpha1.CodaVolumeSpec{Source: "default/" + source.Name})
	r.wantMessage(r.awaitReason(foreign, v1alpha1.ReasonInvalidSource), "does not admit")
	atVice(r.createVolumeIn(kubetest.Namespace, "provisioned", v1alpha1.CodaVolumeSpec{Source: "default/" + source.Name}))
	r.patch(source, `{"spec":{"access":{"namespaces":[{"name":"*","mode":"ReadOnly"}]}}}`)
	if found := atVice(foreign); found.Bytes != 9 {
		t.Errorf("the copy in another namespace has %d bytes", found.Bytes)
	}

	r.must(errors.Join(r.Delete(t.Context(), source), r.Delete(t.Context(), snapshot)))
	r.awaitGone(source)
	r.awaitGone(snapshot)
	r.patch(clone, `{"spec":{"capacity":"200"}}`)
	if found := atVice(clone); found.Bytes != 4 {
		t.Errorf("without its source, the clone has %d bytes", found.Bytes)
	}
}

func TestSnapshotBeyondTheLimitFailsForGood(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server, source := r.dial(group.Status.Servers...), r.readyVolume("source")
	for i := range 255 {
		r.writeFile(server, source, fmt.Sprint(i))
		_, err := server.CloneVolume(t.Context(), source.Status.VolumeName, fmt.Sprint("snapshot-", i), true)
		r.must(err)
	}
	r.writeFile(server, source, "last")
	snapshot := r.createVolume("snapshot", v1alpha1.CodaVolumeSpec{Source: source.Name, Snapshot: true})
	r.wantMessage(r.awaitReason(snapshot, v1alpha1.ReasonCopyRefused), "the limit")
	r.must(r.Delete(t.Context(), snapshot))
	r.awaitGone(snapshot)
}
