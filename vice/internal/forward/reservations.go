package forward

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Reserve implements protocol.Reserver.
func (m *Member) Reserve(ctx context.Context, id tree.ID, request protocol.ReserveRequest) (answer protocol.Reservations, err error) {
	err = m.atLeader(ctx, func(ctx context.Context, l leader) (err error) {
		answer, err = l.Reserve(ctx, id, request)
		return err
	})
	return answer, err
}

// KeepAside implements protocol.Reserver.
func (m *Member) KeepAside(ctx context.Context, id, holder tree.ID, hasChanges bool) (kept protocol.KeptVolume, err error) {
	err = m.atLeader(ctx, func(ctx context.Context, l leader) (err error) {
		kept, err = l.KeepAside(ctx, id, holder, hasChanges)
		return err
	})
	return kept, err
}
