package controllers_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/internal/vicename"
)

func TestVolumeLifecycle(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server := r.dial(group.Status.Servers...)
	volume := r.createVolume("v", v1alpha1.CodaVolumeSpec{
		Capacity:  new(resource.MustParse("1Gi")),
		Coherence: "ValidateOnOpen", OnUpdate: "Push", WriteMode: "WriteThrough", Locks: "Cluster", OnMiss: "Wait", PeerFetch: new(false),
		Ordering: "Independent",
		Resolvers: []v1alpha1.ResolverRule{
			{Glob: "*.log", Resolver: v1alpha1.ResolverAppend},
			{Glob: "*", Resolver: v1alpha1.ResolverMergeText},
		},
	})
	wantSettings := func(want protocol.Settings) {
		t.Helper()
		r.awaitReason(volume, v1alpha1.ReasonAvailable)
		got, err := server.Volume(t.Context(), volume.Status.VolumeName)
		r.must(err)
		if diff := cmp.Diff(want, got.Settings); diff != "" {
			t.Errorf("settings at Vice (-want +got):\n%s", diff)
		}
	}
	wantSettings(protocol.Settings{
		Capacity:  1 << 30,
		Coherence: protocol.ValidateOnOpen, OnUpdate: protocol.Push, WriteMode: protocol.WriteThrough, Locks: protocol.ClusterLocks,
		OnMiss: protocol.WaitOnMiss, NoPeerFetch: true, Ordering: protocol.Independent,
		Resolvers: []protocol.ResolverRule{{Glob: "*.log", Resolver: protocol.Append}, {Glob: "*", Resolver: protocol.MergeText}},
	})
	r.awaitEvent(volume, v1alpha1.ReasonAvailable)

	r.patch(volume, `{"spec":{"resolvers":[{"glob":"[a","resolver":"Append"}]}}`)
	if got := r.awaitReason(volume, v1alpha1.ReasonInvalidSettings); !strings.Contains(got.Message, `"[a"`) {
		t.Errorf("the message %q does not name the glob", got.Message)
	}
	r.patch(volume, `{"spec":{"capacity":"2G","resolvers":null,"coherence":null,"onUpdate":null,"writeMode":null,"ordering":null,"locks":null,"onMiss":null,"peerFetch":null}}`)
	wantSettings(protocol.Settings{
		Capacity:  2e9,
		Coherence: protocol.Auto, OnUpdate: protocol.Invalidate, WriteMode: protocol.WriteBack, Locks: protocol.ConnectedLocks,
		OnMiss: protocol.FailOnMiss, Ordering: protocol.Ordered,
	})

	first := volume.Status.VolumeName
	r.must(r.Delete(t.Context(), volume))
	r.awaitGone(volume)
	if _, err := server.Volume(t.Context(), first); !errors.Is(err, protocol.ErrNoVolume) {
		t.Errorf("after deletion, Vice says %v", err)
	}
	if again := r.readyVolume("v"); again.Status.VolumeName == first {
		t.Errorf("a new CodaVolume has the old one's name at Vice, %q", first)
	}
}

func TestCapacityBelowUseIsRefused(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server := r.dial(group.Status.Servers...)
	volume := r.createVolume("v", v1alpha1.CodaVolumeSpec{Capacity: new(resource.MustParse("100"))})
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	r.writeFile(server, volume, "four")
	wantAtVice := func(capacity int64) {
		t.Helper()
		found, err := server.Volume(t.Context(), volume.Status.VolumeName)
		if r.must(err); found.Settings.Capacity != capacity || found.Settings.OnUpdate != protocol.Push {
			t.Errorf("Vice has %+v, want the capacity %d and the new setting", found.Settings, capacity)
		}
	}
	r.patch(volume, `{"spec":{"capacity":"3","onUpdate":"Push"}}`)
	r.awaitReason(volume, v1alpha1.ReasonCapacityBelowUse)
	wantAtVice(100)
	r.patch(volume, `{"spec":{"capacity":"4"}}`)
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	wantAtVice(4)
}

func TestUnchangedVolumeIsNotRewritten(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server := r.dial(group.Status.Servers...)
	volume := r.readyVolume("v")

	// The spec spells out the defaults that these settings leave out.
	before, err := server.UpdateVolume(t.Context(), volume.Status.VolumeName, protocol.Settings{})
	r.must(err)
	r.patch(volume, `{"spec":{"resolvers":[]}}`) // A new generation shows when the operator has looked.
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	after, err := server.Volume(t.Context(), volume.Status.VolumeName)
	r.must(err)
	if diff := cmp.Diff(before, after); diff != "" {
		t.Errorf("the volume at Vice (-before +after):\n%s", diff)
	}
}

func TestLongestNamesStayDistinctAtVice(t *testing.T) {
	r := newRig(t)
	r.servingGroup(1)
	stem := strings.Repeat("x", 253-len(r.id+"-a"))
	a, b := r.readyVolume(stem+"a"), r.readyVolume(stem+"b")
	if a.Status.VolumeName == b.Status.VolumeName {
		t.Errorf("both are %q", a.Status.VolumeName)
	}
}

func TestVolumeWaitsForItsGroup(t *testing.T) {
	r := newRig(t)
	volume := r.createVolume("early", v1alpha1.CodaVolumeSpec{})
	r.awaitReason(volume, v1alpha1.ReasonGroupNotFound)
	r.awaitEvent(volume, v1alpha1.ReasonGroupNotFound)

	r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	r.awaitReason(volume, v1alpha1.ReasonGroupNotReady)

	// One that never reached Vice does not need Vice to be deleted.
	mistake := r.createVolume("mistake", v1alpha1.CodaVolumeSpec{})
	r.awaitReason(mistake, v1alpha1.ReasonGroupNotReady)
	r.must(r.Delete(t.Context(), mistake))
	r.awaitGone(mistake)

	r.runPods()
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
}

func TestDeletionWaitsForVice(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(1)
	volume := r.readyVolume("v")

	pods.stop(0)
	r.awaitReason(group, v1alpha1.ReasonNoQuorum)
	r.must(r.Delete(t.Context(), volume))
	r.awaitReason(volume, v1alpha1.ReasonGroupNotReady)
	if volume.Status.VolumeName == "" {
		t.Error("an outage has cleared the volume's name")
	}

	pods.start(0)
	r.awaitGone(volume)
	left, err := r.dial(group.Status.Servers...).Volumes(t.Context())
	if err != nil || len(left) > 0 {
		t.Errorf("Vice has %v (%v)", left, err)
	}
}

func TestLostVolumeIsNotReplacedByAnEmptyOne(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server := r.dial(group.Status.Servers...)
	volume := r.readyVolume("v")

	r.must(server.DeleteVolume(t.Context(), volume.Status.VolumeName))
	r.awaitReason(volume, v1alpha1.ReasonVolumeLost)
	r.awaitPasses()
	made, err := server.Volumes(t.Context())
	if err != nil || len(made) > 0 {
		t.Errorf("Vice has %v (%v)", made, err)
	}
}

func TestRestoredCodaVolumeGetsItsFilesBack(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server := r.dial(group.Status.Servers...)
	earlier := vicename.Of(r.readyVolume("v.other").Namespace, r.id+"-v", "0123456789ab")
	_, err := server.CreateVolume(t.Context(), earlier, protocol.Settings{})
	r.must(err)
	volume := r.createVolume("v", v1alpha1.CodaVolumeSpec{Capacity: new(resource.MustParse("5"))})
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	r.awaitEvent(volume, "Adopted")
	r.awaitPasses()
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	if found, err := server.Volume(t.Context(), volume.Status.VolumeName); err != nil || found.Name != earlier || found.Settings.Capacity != 5 {
		t.Errorf("the CodaVolume has %+v (%v)", found, err)
	}
	r.must(r.Delete(t.Context(), volume))
	r.awaitGone(volume)
	if left, err := server.Volumes(t.Context()); err != nil || len(left) != 1 {
		t.Errorf("Vice has %v (%v), want only the other volume", left, err)
	}
}

func TestRestoredCopyIsNotOpenedToAllNodes(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	source := r.readyVolume("source")
	limited := protocol.Settings{Access: protocol.Access{Others: protocol.ReadOnly}}
	_, err := r.dial(group.Status.Servers...).CreateVolume(t.Context(), vicename.Of(source.Namespace, r.id+"-copy", "0123456789ab"), limited)
	r.must(err)
	volume := r.createVolume("copy", v1alpha1.CodaVolumeSpec{Source: source.Name})
	r.wantMessage(r.awaitReason(volume, v1alpha1.ReasonViceError), "spec.access.nodes")
	r.patch(volume, `{"spec":{"access":{"nodes":[{"name":"a"}]}}}`)
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
}

func TestConflictsAreCountedAndAnnounced(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server := r.dial(group.Status.Servers...)
	volume := r.readyVolume("v")
	found, err := server.Volume(t.Context(), volume.Status.VolumeName)
	r.must(err)

	// Two nodes give one name to different things.
	for node, kind := range map[string]tree.Kind{"a": tree.Dir, "b": tree.File} {
		ids := tree.NewMint()
		_, err := server.Reintegrate(t.Context(), found.ID, protocol.Batch{ID: ids.Next(), Node: node, Records: []tree.Record{{
			ID: ids.Next(), Op: tree.OpCreate, Object: ids.Next(), Kind: kind,
			To: tree.Link{Dir: tree.Root, Name: "n"}, Traits: tree.Traits{Mode: 0o700},
		}}})
		r.must(err)
	}
	r.await(volume, func() bool { return volume.Status.Conflicts == 1 })
	if got := r.awaitEvent(volume, "NewConflicts"); got.Type != "Warning" || !strings.Contains(got.Note, "1 new, 1 open") {
		t.Errorf("the Event is %s %q", got.Type, got.Note)
	}
}

func TestPollingRepairsSettingsAndWritesNothingElse(t *testing.T) {
	r := newRigWith(t, asItIs)
	group, pods := r.servingGroup(3)
	server := r.dial(group.Status.Servers...)
	volume := r.readyVolume("v")

	// Each repair shows that another poll has run, and keeps the group committing.
	poll := func() {
		_, err := server.UpdateVolume(t.Context(), volume.Status.VolumeName, protocol.Settings{Capacity: 1})
		r.must(err)
		r.await(volume, func() bool {
			found, err := server.Volume(t.Context(), volume.Status.VolumeName)
			return err == nil && found.Settings.Capacity == 0
		})
	}
	r.awaitEvent(volume, v1alpha1.ReasonAvailable)
	pods.awaitReady(3)
	poll()
	r.awaitPasses()
	settled := r.writes.Load()
	for range 10 {
		poll()
	}
	r.awaitPasses()
	if n := r.writes.Load() - settled; n != 0 || settled == 0 {
		t.Errorf("the operator made %d writes to set up, and %d when idle", settled, n)
	}
}
