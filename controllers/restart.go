package controllers

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// restartOne ends one pod that is outdated or whose claim has been deleted, if
// that is safe now. The StatefulSet makes the next, with a new claim if need be.
func (r *groupReconciler) restartOne(ctx context.Context, c *census) error {
	due := c.dueForRestart()
	if i := slices.IndexFunc(due, c.isIdle); i >= 0 {
		return r.deletePod(ctx, c, due[i].pod) // The disruption budget would protect it for nothing.
	}
	i := slices.IndexFunc(due, c.canSpare)
	if i < 0 || slices.ContainsFunc(c.waiting, (*member).hasPod) {
		return nil
	}
	if err := r.relieve(ctx, c, due[i]); err != nil {
		return err
	}
	return r.evictPod(ctx, c, due[i].pod)
}

// relieve hands the lead to another member, if m has it and there is another.
func (r *groupReconciler) relieve(ctx context.Context, c *census, m *member) error {
	heirs := c.fellows(m)
	if m != c.leader || len(heirs) == 0 {
		return nil
	}
	err := r.vice.call(ctx, c.group, []string{m.address}, func(ctx context.Context, vice *rpc.Client) error {
		return vice.HandOver(ctx, heirs[0].name)
	})
	if err == nil {
		r.api.events.Eventf(c.group, m.pod, corev1.EventTypeNormal, "HandedOver", "HandOver", "%s handed the lead to %s", m.name, heirs[0].name)
	}
	return err
}

func (r *groupReconciler) deletePod(ctx context.Context, c *census, pod *corev1.Pod) error {
	return r.noteRestart(c, pod, r.api.Delete(ctx, pod, client.Preconditions{UID: &pod.UID}))
}

// evictPod goes through the disruption budget, so that it takes turns with drains.
func (r *groupReconciler) evictPod(ctx context.Context, c *census, pod *corev1.Pod) error {
	eviction := &policyv1.Eviction{DeleteOptions: metav1.NewPreconditionDeleteOptions(string(pod.UID))}
	return r.noteRestart(c, pod, r.api.SubResource("eviction").Create(ctx, pod, eviction))
}

func (r *groupReconciler) noteRestart(c *census, pod *corev1.Pod, err error) error {
	if err != nil {
		return client.IgnoreNotFound(fmt.Errorf("restart %s: %w", pod.Name, err))
	}
	r.api.events.Eventf(c.group, pod, corev1.EventTypeNormal, "Restarted", "Restart", "restarted %s", pod.Name)
	return nil
}

// dueForRestart puts the leader last, so that the lead moves only once.
func (c *census) dueForRestart() (due []*member) {
	for _, m := range c.staying() {
		switch {
		case !m.hasPod() || slices.Contains(c.waiting, m) || !c.isOutdated(m) && !m.isLosingDisk():
		case m == c.leader:
			due = append(due, m)
		default:
			due = slices.Insert(due, 0, m)
		}
	}
	return due
}

// isIdle reports whether m does nothing for the group, and may be restarted
// whatever state the others are in.
func (c *census) isIdle(m *member) bool {
	state, _ := lookUp(c.view, m.name)
	switch {
	case c.isDown(m) && m.isLosingDisk():
		// Unless the group serves without it, that disk may be the one to recover from.
		return c.leader != nil
	case c.isDown(m):
		// While the new template fails elsewhere, or has yet to be tried, this pod has a better chance as it is.
		return !slices.ContainsFunc(c.wanted(), func(other *member) bool { return (!c.isOutdated(other) || !other.hasPod()) && c.isDown(other) })
	case c.id == "":
		return !m.isLosingDisk()
	}
	return c.leader != nil && state.Role == protocol.Outsider
}

// isDown reports whether neither the operator, nor kubelet, nor the group hears from m.
func (c *census) isDown(m *member) bool {
	state, _ := lookUp(c.view, m.name)
	return m.isSilent() && !m.hasReadyPod() && !state.Reachable
}

// canSpare reports whether the group is at rest, with every member but m caught up.
// A lone member can be spared for a restart, but its disk never.
func (c *census) canSpare(m *member) bool {
	fellows := c.fellows(m)
	if c.leader == nil || !c.view.Settled || c.mayChangeMembers() || c.isDown(m) || m.isLosingDisk() && len(fellows) == 0 {
		return false
	}
	return len(c.view.Members) <= len(fellows)+1 && !slices.ContainsFunc(fellows, func(other *member) bool {
		state, _ := lookUp(c.view, other.name)
		return !state.Ready || state.Full || !other.hasReadyPod()
	})
}

// fellows returns the group's members other than m.
func (c *census) fellows(m *member) []*member {
	return slices.DeleteFunc(slices.Clone(c.members), func(other *member) bool { return other == m || !c.isListed(other) })
}
