package controllers

import (
	"context"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// mayFound reports whether the group has never existed, as far as anyone can tell.
// A silent member might be the only one that knows better.
func (c *census) mayFound() bool {
	return c.id == "" && !slices.ContainsFunc(c.members, func(m *member) bool { return m.isSilent() || !m.isEmpty() })
}

// isEmpty reports whether a member that answers knows of no group.
func (m *member) isEmpty() bool {
	self, _ := lookUp(*m.answer, m.name)
	return m.answer.ID == "" && self.Role == protocol.Outsider
}

func (r *groupReconciler) found(ctx context.Context, c *census) error {
	return r.vice.call(ctx, c.group, []string{c.members[0].address}, func(ctx context.Context, vice *rpc.Client) error {
		return vice.FoundGroup(ctx, c.wantedAddresses())
	})
}

// mayChangeMembers reports whether the leader should be told of the wanted members.
// It waits for all the newcomers: with only some, a group of one would become a
// group of two, which stops when either fails. And it does not shrink a group onto
// a disk that is about to go.
func (c *census) mayChangeMembers() bool {
	if shrinks := len(c.view.Members) > len(c.wanted()); shrinks && slices.ContainsFunc(c.wanted(), (*member).isLosingDisk) {
		return false
	}
	return c.leader != nil && !c.hasSettled() && len(c.absentNewcomers()) == 0
}

func (c *census) absentNewcomers() []string {
	return names(c.wanted(), func(m *member) bool { return !c.isListed(m) && (m.isSilent() || slices.Contains(c.waiting, m)) })
}

// newcomersInTheWay returns the members that have yet to join, if one of the others
// is not ready or is about to restart. Their pods must not exist meanwhile: one
// that lacks a node would take that member's, and shut it out from its own disk.
func (c *census) newcomersInTheWay(revision string) []*member {
	size := 0
	for i, m := range c.members {
		if m.knownAt != "" || m.hasReadyPod() {
			size = i + 1
		}
	}
	inFlux := func(m *member) bool {
		if m.hasReadyPod() && m.isLosingDisk() {
			return size > 1 // A lone member is not restarted before others have its data.
		}
		return !m.hasReadyPod() || m.predates(revision)
	}
	if c.group.Status.GroupID == "" || !slices.ContainsFunc(c.members[:size], inFlux) {
		return nil
	}
	return c.members[size:]
}

// changeMembers is idempotent. The leader does the rest, one safe step at a time.
func (r *groupReconciler) changeMembers(ctx context.Context, c *census) error {
	return r.vice.call(ctx, c.group, []string{c.leader.address}, func(ctx context.Context, vice *rpc.Client) error {
		return vice.SetMembers(ctx, c.wantedAddresses())
	})
}
