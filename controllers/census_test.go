package controllers

import (
	"testing"

	"github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// These tests hold states that real members pass through too quickly to be caught in.

// censusOf returns a group of the leader a, b and c, whose pods are all ready, after change.
func censusOf(change func(b *protocol.Member)) *census {
	view := protocol.Group{ID: "id", Leader: "a", Settled: true}
	c := &census{group: &v1alpha1.VolumeStorageGroup{Spec: v1alpha1.VolumeStorageGroupSpec{Replicas: 3}}}
	for _, name := range []string{"a", "b", "c"} {
		view.Members = append(view.Members, protocol.Member{Name: name, Address: name + ":1", Role: protocol.Voter, Reachable: true, Ready: true})
		c.members = append(c.members, &member{name: name, address: name + ":1", answer: &view, pod: &corev1.Pod{
			Status: corev1.PodStatus{Conditions: []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}},
		}})
	}
	change(&view.Members[1])
	c.elect()
	return c
}

func TestMemberThatIsBehind(t *testing.T) {
	for _, test := range []struct {
		name      string
		change    func(*protocol.Member)
		lag       int64
		spareable []string
	}{
		{"a little", func(b *protocol.Member) { b.Lag = 2 }, 0, []string{"a", "b", "c"}},
		{"a lot", func(b *protocol.Member) { b.Lag, b.Ready = 900, false }, 900, []string{"b"}},
		{"with a full disk", func(b *protocol.Member) { b.Full = true }, 0, []string{"b"}},
	} {
		c := censusOf(test.change)
		if got := *c.describeMember(c.members[1]).Lag; got != test.lag {
			t.Errorf("%s: its lag is %d, want %d", test.name, got, test.lag)
		}
		if diff := cmp.Diff(test.spareable, names(c.members, c.canSpare)); diff != "" {
			t.Errorf("%s: the members that may restart (-want +got):\n%s", test.name, diff)
		}
	}
}

func TestNoSecondPodIsDeletedWhileTheFirstCannotEnd(t *testing.T) {
	c := censusOf(func(*protocol.Member) {})
	c.group.Status.GroupID, c.revision = "id", "new"
	for _, m := range c.members {
		m.answer, m.pod = nil, new(corev1.Pod)
	}
	c.leader, c.view = nil, protocol.Group{}
	if c.elect(); !c.isIdle(c.members[0]) {
		t.Fatal("no pod of a group that is down would be upgraded")
	}
	c.members[0].pod.DeletionTimestamp = new(metav1.Now())
	if idle := names(c.dueForRestart(), c.isIdle); len(idle) > 0 {
		t.Errorf("%v would be deleted too", idle)
	}
}

func TestNewcomerHasAnAddressOnceItMayJoin(t *testing.T) {
	c := censusOf(func(*protocol.Member) {})
	c.view.Members = c.view.Members[:1]
	if got := c.describeMember(c.members[1]).Address; got != "b:1" {
		t.Errorf("with all newcomers there, its address is %q", got)
	}
	c.members[2].answer = nil
	if got := c.describeMember(c.members[1]).Address; got != "" {
		t.Errorf("while another is silent, its address is %q", got)
	}
}

func TestLeaderOfAnotherGroupHasNoSay(t *testing.T) {
	c := censusOf(func(*protocol.Member) {})
	c.group.Status.GroupID = "id"
	c.members[0].answer = &protocol.Group{ID: "another", Leader: "a"}
	c.elect()
	if c.leader != nil || c.id != "id" || c.view.ID != "id" {
		t.Errorf("the census is %+v", c)
	}
}
