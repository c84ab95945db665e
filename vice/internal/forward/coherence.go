package forward

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
)

// WatchFiles implements protocol.Service. It ends without a quorum, as Watch does.
func (m *Member) WatchFiles(ctx context.Context, id tree.ID, since uint64, objects []tree.ID, tell func(protocol.Break)) error {
	ctx, release := m.replica.WhileInTouch(ctx)
	defer release()
	return replica.Explain(ctx, m.Service.WatchFiles(ctx, id, since, objects, tell))
}

// Lease implements protocol.Service.
func (m *Member) Lease(ctx context.Context, id tree.ID, lease protocol.Lease) (grant protocol.Grant, err error) {
	err = m.atLeader(ctx, func(ctx context.Context, l leader) (err error) {
		grant, err = l.Lease(ctx, id, lease)
		return err
	})
	return grant, err
}

// Share implements protocol.Service.
func (m *Member) Share(ctx context.Context, id tree.ID, from <-chan delegation.NodeMessage, tell func(delegation.ViceMessage)) error {
	return m.atLeader(ctx, func(ctx context.Context, l leader) error { return l.Share(ctx, id, from, tell) })
}
