package service

import (
	"cmp"
	"context"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// claimantOf returns the node that is proven to make a call, if any.
func claimantOf(ctx context.Context) volume.Claimant {
	if who, _ := protocol.Caller(ctx); who.Role == pki.Node {
		return volume.Claimant{Node: who.Name, Site: who.Site}
	}
	return volume.Claimant{}
}

// Reserve implements protocol.Reserver.
func (s *Service) Reserve(ctx context.Context, id tree.ID, request protocol.ReserveRequest) (answer protocol.Reservations, err error) {
	if err := request.Validate(); err != nil {
		return answer, err
	}
	subjects := []tree.ID{id}
	if !request.Preempt.IsZero() {
		subjects = []tree.ID{catalog, id}
	}
	from := cmp.Or(claimantOf(ctx), volume.Claimant{Node: request.Node})
	err = s.writeAll(protocol.WithHolder(ctx, request.Holder), id, subjects, func(v *volume.Volume) (err error) {
		// A node that has lost the right to write must still hear that its claims are wanted, and give them up.
		if err := mayWrite(ctx, v.State()); err != nil && v.AddsClaims(request) {
			return err
		}
		if !request.Preempt.IsZero() {
			if err := v.Preempt(from, request, s.config.Mint.Next()); err != nil {
				return err
			}
		}
		answer, err = v.Reserve(from, request)
		return err
	})
	return answer, err
}

// KeepAside implements protocol.Reserver.
func (s *Service) KeepAside(ctx context.Context, id, holder tree.ID, hasChanges bool) (kept protocol.KeptVolume, err error) {
	ctx = protocol.WithHolder(ctx, tree.ID{}) // it is the one call that a preempted holder may make
	if err := s.config.Log.Barrier(ctx); err != nil {
		return kept, err
	}
	var snapshot tree.ID
	err = s.read(ctx, id, func(v *volume.Volume) (err error) {
		snapshot, err = v.SnapshotOf(holder, claimantOf(ctx))
		return err
	})
	if err != nil || snapshot.IsZero() {
		return kept, err
	}
	err = s.writeAll(ctx, id, []tree.ID{catalog, id, snapshot}, func(v *volume.Volume) (err error) {
		if err := mayWrite(ctx, v.State()); err != nil && hasChanges {
			return err
		}
		kept, err = v.KeepAside(snapshot, hasChanges)
		return err
	})
	return kept, err
}
