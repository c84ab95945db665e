package controllers

import (
	"slices"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// census is what one pass has learned about a group. Its methods do no I/O.
type census struct {
	group *v1alpha1.VolumeStorageGroup
	// members are by ordinal: the wanted ones, then any that leave.
	members []*member
	// waiting are the last of members, whose pods are not to run for now.
	waiting []*member
	// address is the client Service's.
	address string
	// revision is the one that pods should have, or empty if that is not known yet.
	revision string

	// id is the group's ID. It is empty until the group is founded.
	id string
	// view is the best answer from a member of that group, or zero.
	view protocol.Group
	// leader is the member whose answer view is, if that member leads.
	leader *member
}

// member is one ordinal of the StatefulSet. Its pointers are nil for what is missing.
type member struct {
	name string
	// address is its Service's.
	address string
	// knownAt is where the group looked for it when the status was written. It is
	// empty for one that the group did not know.
	knownAt string
	pod     *corev1.Pod
	claim   *corev1.PersistentVolumeClaim
	// answer is how the member itself sees its group.
	answer *protocol.Group
}

// elect chooses whose answer to believe: the leader's, or else that of the member
// that has come furthest. Members of other groups than the status names have no say.
func (c *census) elect() {
	c.id, c.view, c.leader = c.group.Status.GroupID, protocol.Group{}, nil
	var furthest uint64
	for _, m := range c.members {
		if m.answer == nil || m.answer.ID == "" || c.id != "" && m.answer.ID != c.id {
			continue
		}
		if m.answer.Leader == m.name {
			c.view, c.leader = *m.answer, m
			break
		}
		if self, _ := lookUp(*m.answer, m.name); self.Applied >= furthest {
			c.view, furthest = *m.answer, self.Applied
		}
	}
	if c.id == "" {
		c.id = c.view.ID
	}
}

func lookUp(view protocol.Group, name string) (_ protocol.Member, listed bool) {
	i := slices.IndexFunc(view.Members, func(m protocol.Member) bool { return m.Name == name })
	if i < 0 {
		return protocol.Member{Role: protocol.Outsider}, false
	}
	return view.Members[i], true
}

// wanted returns the members that the spec asks for.
func (c *census) wanted() []*member { return c.members[:c.group.Spec.Replicas] }

func (c *census) wantedAddresses() map[string]string {
	addresses := make(map[string]string)
	for _, m := range c.wanted() {
		addresses[m.name] = m.address
	}
	return addresses
}

func (c *census) serves() bool { return c.view.Leader != "" }

// hasSettled reports whether the leader says that the voters are the wanted members.
func (c *census) hasSettled() bool { return c.leader != nil && c.view.Has(c.wantedAddresses()) }

// hasLostData reports whether every member answers, and none remembers the group.
func (c *census) hasLostData() bool {
	return c.id != "" && c.view.ID == "" && !slices.ContainsFunc(c.members, (*member).isSilent)
}

// isListed reports whether the group has m, or has agreed to admit it.
func (c *census) isListed(m *member) bool {
	_, listed := lookUp(c.view, m.name)
	return listed
}

// isOutdated reports whether m's pod was made from an earlier template.
func (c *census) isOutdated(m *member) bool { return m.predates(c.revision) }

func (m *member) predates(revision string) bool {
	return m.pod != nil && revision != "" && m.pod.Labels[appsv1.StatefulSetRevisionLabel] != revision
}

func (m *member) isSilent() bool { return m.answer == nil }

// hasPod is false for a pod that is being deleted.
func (m *member) hasPod() bool { return m.pod != nil && m.pod.DeletionTimestamp.IsZero() }

func (m *member) hasReadyPod() bool {
	return m.hasPod() &&
		slices.ContainsFunc(m.pod.Status.Conditions, func(c corev1.PodCondition) bool {
			return c.Type == corev1.PodReady && c.Status == corev1.ConditionTrue
		})
}

// isLosingDisk reports whether m's claim has been deleted, and lasts only as long as its pod.
func (m *member) isLosingDisk() bool { return m.claim != nil && !m.claim.DeletionTimestamp.IsZero() }

// names returns the names of the members that match.
func names(members []*member, match func(*member) bool) (matching []string) {
	for _, m := range members {
		if match(m) {
			matching = append(matching, m.name)
		}
	}
	return matching
}
