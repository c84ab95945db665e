package controllers_test

import (
	"fmt"
	"log/slog"
	"slices"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice"
)

func TestGroupIsFoundedWhenAllMembersAnswer(t *testing.T) {
	r := newRig(t)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{Replicas: 5})
	pods := r.runPods(4)
	r.awaitMessage(group, v1alpha1.ReasonFounding, "answer; "+r.member(4)+": it does not answer")
	r.awaitPasses()
	r.wantNoGroupAt(group, 0)

	pods.start(4)
	r.awaitRest(group)
	r.wantOnEveryMember(group, r.readyVolume("v"))
}

func (r *rig) wantNoGroupAt(group *v1alpha1.VolumeStorageGroup, ordinal int) {
	r.t.Helper()
	seen, err := r.dial(group.Status.Servers[1+ordinal]).Group(r.t.Context())
	if err != nil || seen.ID != "" || seen.Leader != "" {
		r.t.Errorf("member %d is in the group %+v (%v)", ordinal, seen, err)
	}
}

func (r *rig) scale(group *v1alpha1.VolumeStorageGroup, replicas int32) {
	r.t.Helper()
	r.patch(group, fmt.Sprintf(`{"spec":{"replicas":%d}}`, replicas))
}

func (r *rig) wantPods(n int32) {
	r.t.Helper()
	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	r.await(set, exists)
	if *set.Spec.Replicas != n {
		r.t.Errorf("the StatefulSet has %d replicas, want %d", *set.Spec.Replicas, n)
	}
}

func TestScalingChangesTheMembers(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(1)
	volume, id := r.readyVolume("v"), group.Status.GroupID

	// The last growth finds the disks that the members left behind.
	for _, size := range []int32{3, 5, 3, 1, 5} {
		if size == 1 {
			r.must(r.dial(group.Status.Servers...).HandOver(t.Context(), r.member(2)))
		}
		r.scale(group, size)
		r.awaitRest(group)
		pods.awaitReady(size)
		r.wantPods(size)
		seen, err := r.dial(group.Status.Servers...).Group(t.Context())
		if err != nil || seen.ID != id || len(seen.Members) != int(size) || len(group.Status.Servers) != 1+int(size) {
			t.Fatalf("at size %d the group is %+v (%v), and its status %+v", size, seen, err, group.Status)
		}
		r.wantOnEveryMember(group, volume)
	}
	for _, end := range pods.endings() {
		if end.Role != protocol.Outsider {
			t.Errorf("a pod ended while in the group: %+v", end)
		}
	}
}

func TestGrowthWaitsForAllNewcomers(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(1)
	pods.stop(2)
	r.scale(group, 3)
	r.awaitMessage(group, v1alpha1.ReasonScaling, "once these answer: "+r.member(2))
	r.awaitPasses()
	r.wantNoGroupAt(group, 1)
	pods.awaitReady(1) // A server that runs is not ready for that.
	r.awaitMessage(group, v1alpha1.ReasonServing, "1 of 3")

	pods.start(2)
	r.awaitRest(group)
}

func TestShrinkingWaitsForAQuorum(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(3)
	pods.stop(1, 2)
	r.awaitReason(group, v1alpha1.ReasonNoQuorum)
	r.scale(group, 1)
	r.awaitReason(group, v1alpha1.ReasonScaling)
	r.awaitPasses()
	r.wantPods(3)

	pods.start(1)
	r.awaitRest(group)
	r.wantPods(1)
}

func TestEmptyDisksNeverFoundTheGroupAgain(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(1)
	volume := r.readyVolume("v")

	pods.swapDisks(0)
	r.awaitReason(group, v1alpha1.ReasonDataLost)
	r.awaitReason(volume, v1alpha1.ReasonVolumeLost)
	r.awaitPasses()
	r.wantNoGroupAt(group, 0)

	pods.swapDisks(0)
	r.awaitReason(volume, v1alpha1.ReasonAvailable)

	// If the disk stays lost, nothing keeps a person from starting over.
	pods.swapDisks(0)
	r.awaitReason(group, v1alpha1.ReasonDataLost)
	r.must(r.Delete(t.Context(), volume))
	r.must(r.Delete(t.Context(), group))
	r.awaitGone(group)
	r.awaitRest(r.createGroup(v1alpha1.VolumeStorageGroupSpec{}))
}

// The new object has no status, and the one member that it asks for is empty.
func TestRecreatedGroupFindsItsDataOnOtherDisks(t *testing.T) {
	r := newRig(t)
	old, pods := r.servingGroup(3)
	_, err := r.dial(old.Status.Servers...).CreateVolume(t.Context(), "kept", protocol.Settings{})
	r.must(err)
	r.must(r.Delete(t.Context(), old))
	r.awaitGone(old)
	pods.stop(0, 1, 2)
	pods.swapDisks(0)
	pods.start(0)

	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{Replicas: 1})
	r.awaitMessage(group, v1alpha1.ReasonFounding, "answer; "+r.member(1))
	r.awaitPasses()
	r.wantNoGroupAt(group, 0)

	pods.start(1, 2)
	r.awaitRest(group)
	if _, err := r.dial(group.Status.Servers...).Volume(t.Context(), "kept"); err != nil || group.Status.GroupID != old.Status.GroupID {
		t.Errorf("the group is %s, was %s, and says of its volume: %v", group.Status.GroupID, old.Status.GroupID, err)
	}
}

func TestServicesReturnToTheAddressesThatTheDisksRemember(t *testing.T) {
	r := newRig(t)
	old, pods := r.servingGroup(3)
	replaceServices := func(between func()) {
		pods.stop(0, 1, 2)
		for _, suffix := range []string{"-vice-0", "-vice-1", "-vice-2"} {
			r.must(r.Delete(t.Context(), &corev1.Service{ObjectMeta: r.child(suffix)}))
		}
		between()
		pods.start(0, 1, 2)
	}
	r.must(r.Delete(t.Context(), old))
	r.awaitGone(old)

	var group *v1alpha1.VolumeStorageGroup
	replaceServices(func() { group = r.createGroup(old.Spec) })
	r.awaitMessage(group, v1alpha1.ReasonNoQuorum, "its Service has moved")
	r.awaitPasses() // so that the operator's cache has the old addresses too
	replaceServices(r.awaitPasses)
	r.awaitRest(group)
	if !slices.Equal(group.Status.Servers[1:], old.Status.Servers[1:]) {
		t.Errorf("the servers were %v, and are %v", old.Status.Servers, group.Status.Servers)
	}
}

func TestGroupIsRecoveredFromOneMember(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(3)
	volume := r.readyVolume("v")
	r.wantOnEveryMember(group, volume)

	pods.swapDisks(0, 1)
	r.awaitReason(group, v1alpha1.ReasonNoQuorum)
	r.awaitPasses()
	r.wantNoGroupAt(group, 0)

	pods.stop(2)
	_, err := vice.Recover(t.Context(), pods.disk(2), slog.New(slog.DiscardHandler))
	r.must(err)
	pods.start(2)
	r.awaitRest(group)
	r.wantOnEveryMember(group, volume)
}

func TestMemberMovesIfItsAddressIsTaken(t *testing.T) {
	r := newRigWith(t, asItIs)
	group, pods := r.servingGroup(3)
	before := group.Status.Members[1].Address

	r.stopOperator()
	service := &corev1.Service{ObjectMeta: r.child("-vice-1")}
	r.await(service, exists)
	r.must(r.Delete(t.Context(), service))
	r.create(&corev1.Service{ObjectMeta: r.child("-squatter"), Spec: service.Spec})
	pods.stop(1)
	pods.start(1)

	r.startOperator(asItIs)
	r.await(group, func() bool { return group.Status.Members[1].Address != before })
	r.awaitRest(group)
}
