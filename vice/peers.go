package vice

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/mirror"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
)

// peer is this member as the others see it.
type peer struct {
	replica *replica.Replica
	chunks  *mirror.Mirror
}

func (p peer) Barrier(ctx context.Context, fence bool) (uint64, error) {
	return p.replica.ReadIndex(ctx, fence)
}

func (p peer) DigestLog(_ context.Context, last uint64) (map[uint64]protocol.LogDigest, error) {
	return p.replica.DigestLog(last), nil
}

func (p peer) Replica(pool tree.ID) protocol.Replica { return p.chunks.Replica(pool) }

// holders is the group as mirror sees it.
type holders struct{ *replica.Replica }

func (h holders) Members() (members []mirror.Member) {
	for _, m := range h.Replica.Members() {
		member := mirror.Member{Voter: m.Voter, Silent: m.Silent}
		if m.Link != nil {
			member.Peer = m.Link.Peer(m.Disk)
		}
		members = append(members, member)
	}
	return members
}
