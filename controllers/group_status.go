package controllers

import (
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// describe puts c into status. Every node watches that, some over thin links, so
// nothing in it changes while a healthy group takes writes.
func (c *census) describe(status *v1alpha1.VolumeStorageGroupStatus, progress metav1.Condition) {
	status.GroupID, status.Leader = c.id, c.view.Leader
	status.Servers, status.Members, status.ReadyReplicas = []string{c.address}, nil, 0
	for _, m := range c.staying() {
		described := c.describeMember(m)
		status.Members = append(status.Members, described)
		status.Servers = append(status.Servers, m.address)
		if described.Ready {
			status.ReadyReplicas++
		}
	}
	status.Servers = slices.DeleteFunc(status.Servers, func(address string) bool { return address == "" })

	setCondition(&status.Conditions, c.group.Generation, c.readiness(status))
	setCondition(&status.Conditions, c.group.Generation, progress)
	if c.id != "" {
		setCondition(&status.Conditions, c.group.Generation, degradation(status.Members))
	}
}

// staying returns the members that the next pass is to run. They become fewer
// only once the group has settled without the rest.
func (c *census) staying() []*member {
	if c.hasSettled() {
		return c.wanted()
	}
	// A group that was found on old disks may have members that do not run yet.
	members := slices.Clone(c.members)
	size := len(members)
	for i := size; i < workload.MaxMembers; i++ {
		m := &member{name: workload.MemberName(c.group, i)}
		if members = append(members, m); c.isListed(m) {
			size = i + 1
		}
	}
	return members[:size]
}

func (c *census) describeMember(m *member) v1alpha1.Member {
	state, listed := lookUp(c.view, m.name)
	described := v1alpha1.Member{Name: m.name, Role: string(state.Role), Ready: state.Ready, Problem: state.Problem}
	switch {
	case listed:
		described.Address = state.Address
	case c.id == "" || c.mayChangeMembers(): // It may join before the next pass.
		described.Address = m.address
	case c.view.ID == "": // Nobody speaks for the group.
		described.Address, described.Role = m.knownAt, ""
	}
	switch {
	case state.Ready:
		described.Lag = new(int64(0))
	case state.Reachable:
		described.Lag = new(int64(state.Lag))
	}
	switch {
	case m.isLosingDisk():
		described.Problem = "its claim has been deleted, and goes when its pod does"
	case m.isSilent() && !state.Reachable:
		described.Problem = whySilent(m.pod)
	case !m.isSilent() && listed && described.Address != m.address:
		described.Problem = fmt.Sprintf("its Service has moved from %s to %s", described.Address, m.address)
	}
	return described
}

func whySilent(pod *corev1.Pod) string {
	if pod == nil {
		return "it has no pod"
	}
	for _, condition := range pod.Status.Conditions {
		if condition.Reason == corev1.PodReasonUnschedulable {
			return "no node will take its pod"
		}
	}
	return "it does not answer"
}

func (c *census) readiness(status *v1alpha1.VolumeStorageGroupStatus) metav1.Condition {
	switch {
	case c.serves():
		return ready(v1alpha1.ReasonServing, "%d of %d members are ready", status.ReadyReplicas, len(status.Members))
	case c.id == "":
		return notReady(v1alpha1.ReasonFounding, "the group is founded when all its members answer%s", problems(status.Members))
	case c.hasLostData():
		return notReady(v1alpha1.ReasonDataLost, "no member's disk holds the group's data; "+
			"restore the disks, or delete the group's CodaVolumes and the group to start empty")
	}
	return notReady(v1alpha1.ReasonNoQuorum, "the group has no leader%s", problems(status.Members))
}

func degradation(members []v1alpha1.Member) metav1.Condition {
	if slices.ContainsFunc(members, func(m v1alpha1.Member) bool { return !m.Ready || m.Problem != "" }) {
		return newCondition(v1alpha1.ConditionDegraded, metav1.ConditionTrue, v1alpha1.ReasonMembersImpaired,
			"not every member is healthy"+problems(members))
	}
	return newCondition(v1alpha1.ConditionDegraded, metav1.ConditionFalse, v1alpha1.ReasonMembersHealthy, "every member has caught up")
}

// problems returns a clause for each member that has one, to end a message with.
func problems(members []v1alpha1.Member) string {
	var clauses strings.Builder
	for _, m := range members {
		if m.Problem != "" {
			fmt.Fprintf(&clauses, "; %s: %s", m.Name, m.Problem)
		}
	}
	return clauses.String()
}

// progress returns the Progressing condition, given how this pass's step ended.
func (c *census) progress(stepErr error) metav1.Condition {
	reason, message := c.remainingWork()
	if reason == "" {
		return notProgressing(v1alpha1.ReasonSettled, "no change to the members is under way")
	}
	if stepErr != nil {
		message += ": " + stepErr.Error()
	}
	return newCondition(v1alpha1.ConditionProgressing, metav1.ConditionTrue, reason, message)
}

func (c *census) remainingWork() (reason, message string) {
	size := len(c.wanted())
	scaling := fmt.Sprintf("changing the number of members to %d", size)
	replaced := names(c.wanted(), func(m *member) bool {
		state, _ := lookUp(c.view, m.name)
		return m.isLosingDisk() || c.serves() && (state.Role == protocol.Learner || state.Role == protocol.Outsider)
	})
	outdated := names(c.wanted(), c.isOutdated)
	switch {
	case c.id == "":
		return v1alpha1.ReasonScaling, scaling
	case len(c.waiting) > 0:
		return v1alpha1.ReasonScaling, scaling + ", once the present ones are ready and up to date"
	case c.serves() && len(c.absentNewcomers()) > 0:
		return v1alpha1.ReasonScaling, scaling + ", once these answer: " + strings.Join(c.absentNewcomers(), ", ")
	case len(c.members) != size || c.view.ID != "" && len(c.view.Members) != size || c.wasScaling() && !c.hasSettled():
		return v1alpha1.ReasonScaling, scaling
	case len(replaced) > 0:
		return v1alpha1.ReasonReplacing, "copying the data to new disks, while other members have it: " + strings.Join(replaced, ", ")
	case len(outdated) > 0:
		return v1alpha1.ReasonUpdating, "restarting members, each when the others are ready: " + strings.Join(outdated, ", ")
	case c.revision == "":
		return v1alpha1.ReasonUpdating, "waiting for the StatefulSet's controller"
	case c.mayChangeMembers():
		return v1alpha1.ReasonUpdating, "giving the group its members' new addresses"
	}
	return "", ""
}

// wasScaling tells members that are new to the group from those with new disks.
func (c *census) wasScaling() bool {
	return slices.ContainsFunc(c.group.Status.Conditions, func(condition metav1.Condition) bool {
		return condition.Reason == v1alpha1.ReasonScaling
	})
}

func notProgressing(reason, message string) metav1.Condition {
	return newCondition(v1alpha1.ConditionProgressing, metav1.ConditionFalse, reason, message)
}

func deletionBlockedBy(volumes []v1alpha1.CodaVolume) metav1.Condition {
	names := make([]string, len(volumes))
	for i := range volumes {
		names[i] = client.ObjectKeyFromObject(&volumes[i]).String()
	}
	return newCondition(v1alpha1.ConditionDeletionBlocked, metav1.ConditionTrue, v1alpha1.ReasonVolumesRemain,
		"deletion waits for these CodaVolumes to be deleted: "+abridge(names))
}
