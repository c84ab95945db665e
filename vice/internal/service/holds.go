package service

import (
	"context"
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// HoldSnapshot implements protocol.Operations.
func (s *Service) HoldSnapshot(ctx context.Context, source, name string, lasts time.Duration) (state protocol.Volume, err error) {
	hold := volume.Hold{Renewal: s.config.Mint.Next(), Lasts: lasts}
	id, err := s.find(ctx, name)
	if errors.Is(err, protocol.ErrNoVolume) {
		return s.clone(ctx, source, name, true, func(tx *kv.Tx, id tree.ID) { volume.PutHold(tx, id, hold) })
	} else if err != nil {
		return state, err
	}
	err = s.commit(ctx, []tree.ID{catalog}, func(tx *kv.Tx) error {
		if _, isHeld := volume.Holds(tx)[id]; !isHeld {
			return protocol.Errorf(protocol.ErrVolumeExists, "volume %q exists already", name)
		}
		volume.PutHold(tx, id, hold)
		return nil
	})
	if err != nil {
		return state, err
	}
	return s.state(ctx, id)
}

// ExpireSnapshots deletes the temporary snapshots whose holds have run out. Call it often, at
// the leader. It times holds as it does leases, and from no earlier than the leader's election.
func (s *Service) ExpireSnapshots(ctx context.Context) error {
	var holds map[tree.ID]volume.Hold
	err := s.View(func(tx *kv.Tx) error {
		holds = volume.Holds(tx)
		return nil
	})
	now := s.config.Now()
	for id, hold := range holds {
		if min(s.leases.age(id, hold.Renewal, now), now.Sub(s.config.LeadsSince())) >= hold.Lasts {
			err = errors.Join(err, s.deleteIf(ctx, id, func(tx *kv.Tx) bool { return volume.Holds(tx)[id] == hold }))
		}
	}
	return err
}
