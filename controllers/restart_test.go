package controllers_test

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

const moreMemory = `{"spec":{"resources":{"limits":{"memory":"2Gi"}}}}`

func (r *rig) wantEndings(pods *pods, want ...ending) {
	r.t.Helper()
	if diff := cmp.Diff(want, pods.endings()); diff != "" {
		r.t.Errorf("the pods that ended (-want +got):\n%s", diff)
	}
}

// wantOneAtATime checks that each of three pods ended once, as a follower, while
// the other two were ready.
func (r *rig) wantOneAtATime(pods *pods) {
	r.t.Helper()
	ended, seen := pods.endings(), make(map[int]bool)
	for _, end := range ended {
		seen[end.Ordinal] = true
		if end.Role != protocol.Voter || end.OthersReady != 2 {
			r.t.Errorf("a pod ended as %+v", end)
		}
	}
	if len(ended) != 3 || len(seen) != 3 {
		r.t.Errorf("the pods that ended: %+v", ended)
	}
}

func (r *rig) deleteClaims(ordinals ...int) {
	r.t.Helper()
	for _, i := range ordinals {
		claim := metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: "data-" + r.member(i)}
		r.must(r.Delete(r.t.Context(), &corev1.PersistentVolumeClaim{ObjectMeta: claim}))
	}
}

func TestUpgradeGoesOneAtATimeWithTheLeaderLast(t *testing.T) {
	r := newRigWith(t, asItIs)
	group, pods := r.servingGroup(3)
	r.must(r.dial(group.Status.Servers...).HandOver(t.Context(), r.member(1)))

	r.stopOperator()
	r.startOperator(func(cfg *controllers.Config) { cfg.Image = "kubecoda:next" })
	pods.awaitEndings(3)
	r.awaitRest(group)
	r.wantOneAtATime(pods)
	if last := pods.endings()[2]; last.Ordinal != 1 {
		t.Errorf("the last pod to end was not the leader's: %+v", last)
	}
	if got := r.awaitEvent(group, "HandedOver"); !strings.HasPrefix(got.Note, r.member(1)) {
		t.Errorf("the Event says %q", got.Note)
	}
	pod := &corev1.Pod{ObjectMeta: r.child("-vice-1")}
	r.await(pod, func() bool { return pod.Spec.Containers[0].Image == "kubecoda:next" })
}

func TestUpgradeTakesNoSecondMemberDown(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(3)
	pods.stop(0)
	r.awaitReason(group, v1alpha1.ReasonMembersImpaired)

	// The change may be what the member that is down needs, so that one gets it.
	r.patch(group, moreMemory)
	pods.awaitEndings(1)
	r.awaitMessage(group, v1alpha1.ReasonUpdating, "ready: "+r.member(1)+", "+r.member(2))
	r.awaitPasses()
	if ended := pods.endings(); len(ended) != 1 || ended[0].Ordinal != 0 {
		t.Errorf("the pods that ended: %+v", ended)
	}

	pods.start(0)
	pods.awaitEndings(3)
	r.awaitRest(group)
}

func TestBadUpgradeStopsAtOneMemberAndCanBeUndone(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(3)
	r.must(r.dial(group.Status.Servers...).HandOver(t.Context(), r.member(0)))
	r.patch(group, `{"spec":{"placement":{"nodeSelector":{"`+nowhere+`":"x"}}}}`)
	pods.awaitEndings(1)
	r.awaitMessage(group, v1alpha1.ReasonServing, "2 of 3")

	// A member that crashes meanwhile keeps the pod that can come back.
	pods.stop(1)
	r.awaitReason(group, v1alpha1.ReasonNoQuorum)
	r.awaitPasses()
	r.wantEndings(pods, ending{Ordinal: 2, Role: protocol.Voter, OthersReady: 2})
	pods.start(1)

	r.patch(group, `{"spec":{"placement":null}}`)
	r.awaitRest(group)
}

func TestUpgradeTakesTurnsWithADrain(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(1)
	pods.awaitReady(1)
	pods.setDraining(true)
	r.patch(group, moreMemory)
	r.awaitMessage(group, v1alpha1.ReasonUpdating, "disruption budget")
	r.wantEndings(pods)

	pods.setDraining(false)
	pods.awaitEndings(1)
	r.awaitRest(group)
}

// A newcomer that lacks a node would take the one that a member has just left.
func TestNewcomersGiveWayToMembers(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(1)
	pods.stop(1, 2)
	r.scale(group, 3)
	awaitNewcomers := func() {
		r.await(&corev1.Pod{ObjectMeta: r.child("-vice-2")}, exists)
		r.awaitMessage(group, v1alpha1.ReasonScaling, "once these answer")
	}
	awaitNewcomers()

	pods.stop(0)
	pods.awaitEndings(2)
	r.wantPods(1)
	pods.start(0)
	awaitNewcomers()

	r.patch(group, `{"spec":{"placement":{"shareNodes":true}}}`)
	pod := &corev1.Pod{ObjectMeta: r.child("-vice-0")}
	r.await(pod, func() bool {
		return pod.Spec.Affinity.PodAntiAffinity.RequiredDuringSchedulingIgnoredDuringExecution == nil
	})
	if ended := pods.endings(); len(ended) != 5 || ended[4].Ordinal != 0 {
		t.Errorf("the member's pod was not the last to end: %+v", ended)
	}
	pods.start(1, 2)
	r.awaitRest(group)
}

func TestDeletedClaimsAreReplacedOneAtATime(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(3)
	volume, before := r.readyVolume("v"), pods.disk(0)

	r.deleteClaims(0, 1, 2)
	r.awaitEvent(group, v1alpha1.ReasonReplacing)
	pods.awaitEndings(3)
	r.awaitRest(group)
	r.wantOneAtATime(pods)
	r.wantOnEveryMember(group, volume)
	if pods.disk(0) == before {
		t.Error("the member has its old disk")
	}
}

func TestDeadMemberIsReplacedOnceItsClaimIsDeleted(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(3)
	volume := r.readyVolume("v")

	// Without a quorum, the disk may yet be needed.
	pods.stop(0, 1)
	r.awaitReason(group, v1alpha1.ReasonNoQuorum)
	r.deleteClaims(0)
	r.awaitReason(group, v1alpha1.ReasonReplacing)
	r.awaitPasses()
	r.wantEndings(pods)

	pods.start(1)
	pods.awaitEndings(1)
	pods.start(0)
	r.awaitRest(group)
	r.wantOnEveryMember(group, volume)
}

func TestGroupDoesNotShrinkOntoADeletedClaim(t *testing.T) {
	r := newRigWith(t, asItIs)
	group, pods := r.servingGroup(3)
	volume := r.readyVolume("v")

	r.stopOperator()
	r.deleteClaims(0)
	r.scale(group, 1)
	r.startOperator(asItIs)
	r.awaitRest(group)
	if first := pods.endings()[0]; first != (ending{Ordinal: 0, Role: protocol.Voter, OthersReady: 2}) {
		t.Errorf("the first pod ended as %+v", first)
	}
	r.wantOnEveryMember(group, volume)
}

func TestOnlyDiskIsKeptUntilOthersHaveItsData(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(1)
	volume := r.readyVolume("v")

	r.deleteClaims(0)
	r.patch(group, moreMemory)
	r.awaitMessage(group, v1alpha1.ReasonMembersImpaired, "its claim has been deleted")
	r.awaitPasses()
	r.wantEndings(pods)

	r.scale(group, 3)
	pods.awaitEndings(1)
	r.awaitRest(group)
	r.wantEndings(pods, ending{Ordinal: 0, Role: protocol.Voter, OthersReady: 2})
	r.wantOnEveryMember(group, volume)
}
