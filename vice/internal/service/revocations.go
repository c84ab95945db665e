package service

import (
	"context"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// Revoke implements protocol.Revoker.
func (s *Service) Revoke(ctx context.Context, holder string) error {
	if who, known := protocol.Caller(ctx); known && who.String() == holder {
		return protocol.Errorf(protocol.ErrInvalid, "%s cannot revoke itself; use the certificate of another admin", who)
	}
	return s.revoke(ctx, protocol.Revocation{Holder: holder, Time: s.now()})
}

// Reinstate implements protocol.Revoker.
func (s *Service) Reinstate(ctx context.Context, holder string) error {
	return s.revoke(ctx, protocol.Revocation{Holder: holder, Reinstated: true})
}

var errNewVolume = errors.New("a volume was made meanwhile")

// revoke commits to all volumes at once, so no batch of the holder commits after it.
func (s *Service) revoke(ctx context.Context, r protocol.Revocation) error {
	if err := protocol.CheckHolder(r.Holder); err != nil {
		return err
	}
	if who, _ := protocol.Caller(ctx); who.IsSiteOperator() {
		if r.Site() != who.Site || protocol.CheckNode(r.Holder) != nil {
			return protocol.Errorf(protocol.ErrDenied, "site %s can revoke and reinstate only single nodes of its own, not %s", who.Site, r.Holder)
		}
		r.BySite = true
	}
	for {
		subjects, err := s.everySubject(ctx)
		if err != nil {
			return err
		}
		err = s.commit(ctx, subjects, func(tx *kv.Tx) error {
			for v := range volume.All(tx) {
				if !slices.Contains(subjects, v.State().ID) {
					return errNewVolume
				}
			}
			return volume.Revoke(tx, r, s.run())
		})
		if !errors.Is(err, errNewVolume) {
			return err
		}
	}
}

// everySubject returns the catalog and all volumes, also those that the caller may not read.
func (s *Service) everySubject(ctx context.Context) ([]tree.ID, error) {
	if err := s.config.Log.Barrier(ctx); err != nil {
		return nil, err
	}
	subjects := []tree.ID{catalog}
	err := s.View(func(tx *kv.Tx) error {
		for v := range volume.All(tx) {
			subjects = append(subjects, v.State().ID)
		}
		return nil
	})
	return subjects, err
}

// Revocations implements protocol.Revoker.
func (s *Service) Revocations(ctx context.Context) (all protocol.Revocations, err error) {
	if err := s.config.Log.Barrier(ctx); err != nil {
		return nil, err
	}
	err = s.View(func(tx *kv.Tx) error {
		all = volume.Revocations(tx)
		return nil
	})
	if who, _ := protocol.Caller(ctx); who.IsSiteOperator() {
		all = all.MadeBy(who.Site)
	}
	return all, err
}
