package controllers_test

import (
	"fmt"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func TestDeletionWaitsForNodesWithUnsentChanges(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	server := r.dial(group.Status.Servers...)
	ship, reader, stolen := r.addNode("ship", nil), r.addNode("reader", nil), r.addNode("stolen", nil)
	r.patch(group, fmt.Sprintf(`{"spec":{"revokedNodes":[%q]}}`, stolen.Name))
	backlog := v1alpha1.VolumeReport{Backlog: v1alpha1.Backlog{PendingRecords: 3}}

	volume := r.readyVolume("v")
	reader.uses(volume, v1alpha1.VolumeReport{Mounted: true})
	stolen.uses(volume, backlog)
	ship.uses(volume, v1alpha1.VolumeReport{Mounted: true, Writable: true})
	ship.setReady(corev1.ConditionUnknown)
	r.awaitReason(ship.coda, v1alpha1.ReasonSilent)
	r.must(r.Delete(t.Context(), volume))
	r.wantMessage(r.awaitReason(volume, v1alpha1.ReasonUnsentChanges), "waits for node "+ship.Name+" (a pod there can write);")
	r.awaitEvent(volume, v1alpha1.ReasonUnsentChanges)

	// It is still served, and can be given the room that the changes need.
	ship.uses(volume, backlog)
	r.patch(volume, `{"spec":{"capacity":"5"}}`)
	r.await(volume, func() bool { return strings.Contains(fmt.Sprint(volume.Status), "it has unsent changes") })
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	if found, err := server.Volume(t.Context(), volume.Status.VolumeName); err != nil || found.Settings.Capacity != 5 {
		t.Errorf("Vice has %+v (%v)", found, err)
	}
	ship.uses(volume, v1alpha1.VolumeReport{})
	r.awaitGone(volume)

	volume = r.readyVolume("v")
	backlog.Link = v1alpha1.LinkDisconnected
	ship = r.addNode("other-ship", nil)
	ship.uses(volume, backlog)
	r.awaitReason(ship.coda, v1alpha1.ReasonDisconnected)
	r.must(r.Delete(t.Context(), volume))
	r.awaitReason(volume, v1alpha1.ReasonUnsentChanges)
	r.patch(volume, `{"metadata":{"annotations":{"kubecoda.io/force-delete":"true"}}}`)
	if note := r.awaitEvent(volume, "ForceDeleted").Note; !strings.Contains(note, ship.Name) {
		t.Errorf("the Event says %q", note)
	}
	r.awaitGone(volume)

	// What a node has of an earlier volume by the same name holds nothing up.
	volume = r.readyVolume("v")
	r.must(r.Delete(t.Context(), volume))
	r.awaitGone(volume)
	if left, err := server.Volumes(t.Context()); err != nil || len(left) > 0 {
		t.Errorf("Vice has %v (%v)", left, err)
	}
}

func TestDeletionWaitsForUnsentChangesWhileTheDisksAreAway(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(1)
	volume, ship := r.readyVolume("v"), r.addNode("ship", nil)
	ship.uses(volume, v1alpha1.VolumeReport{Backlog: v1alpha1.Backlog{PendingRecords: 3}})
	r.must(r.Delete(t.Context(), volume))
	r.awaitReason(volume, v1alpha1.ReasonUnsentChanges)
	pods.swapDisks(0)
	r.awaitReason(group, v1alpha1.ReasonDataLost)
	r.awaitReason(volume, v1alpha1.ReasonVolumeLost)
	r.patch(volume, `{"metadata":{"annotations":{"kubecoda.io/force-delete":"true"}}}`)
	r.awaitGone(volume)
}
