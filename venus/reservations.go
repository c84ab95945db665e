package venus

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/reservation"
	"github.com/kubecoda/kubecoda/venus/internal/session"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// reservationRecords has a row, by ID in registryScope, for each volume that a release with reservations has added.
const reservationRecords kv.Table[reservation.Record] = 'r'

// HeldError is how Reserve says that another node has the claim.
type HeldError = reservation.HeldError

// Reserve keeps a claim of a known volume to this node, and returns once programs here see all
// that the last node wrote under it. It waits for that node until ctx ends, unless isGone says that
// it will not answer. A claim that this node was the last to have needs no network.
//
// The claim counts as in use until done is called, and from then on while Config.IsClaimInUse says so.
func (v *Venus) Reserve(ctx context.Context, name, claim string, isGone func(ctx context.Context, node string) bool) (done func(), err error) {
	a, err := v.find(name)
	if err != nil {
		return nil, err
	}
	return a.reservations.Reserve(ctx, claim, isGone)
}

// DoubtReservations says that the node may have been preempted. Reserve then needs Vice, until that has answered once.
func (v *Venus) DoubtReservations() (err error) {
	for _, name := range v.Volumes() {
		if a, _ := v.find(name); a != nil {
			err = errors.Join(err, a.reservations.Doubt())
		}
	}
	return err
}

// IsPreempted reports whether another node has taken a claim of a volume from this one. The cache then
// no longer follows the volume. Once it is unmounted, Venus keeps its changes aside and forgets it.
func (v *Venus) IsPreempted(name string) bool {
	a, err := v.find(name)
	return err == nil && a.isPreempted()
}

func (a *attached) isPreempted() bool {
	_, obstacle := a.session.State()
	return a.reservations.Record().IsPreempted || errors.Is(obstacle, protocol.ErrPreempted)
}

func (v *Venus) reservationRecord(id tree.ID) (record reservation.Record, err error) {
	err = v.db.View(registryScope, func(tx *kv.Tx) error {
		var found bool
		if record, found = reservationRecords.Get(tx, id[:]); !found {
			record.IsInherited = true
		}
		return nil
	})
	return record, err
}

func (v *Venus) saveReservationRecord(id tree.ID, record reservation.Record) error {
	err := v.db.Update(registryScope, func(tx *kv.Tx) error {
		reservationRecords.Put(tx, id[:], record)
		return nil
	})
	if err != nil {
		return err
	}
	return v.db.Sync()
}

func (v *Venus) newReservations(name string, id tree.ID, record reservation.Record, opened *volume.Volume, s *session.Session, logger *slog.Logger) *reservation.Manager {
	return reservation.New(reservation.Config{
		Node: v.config.Node, Volume: opened, Uplink: s, Mint: v.mint, Record: record, Logger: logger,
		Save:    func(record reservation.Record) error { return v.saveReservationRecord(id, record) },
		IsInUse: func(claim string) bool { return v.config.IsClaimInUse != nil && v.config.IsClaimInUse(name, claim) },
	})
}

// startReservationRecord is for a volume that the node is about to add. A crash may have left the
// cache that it had before a preemption, which must never meet the volume again.
func (v *Venus) startReservationRecord(id tree.ID) error {
	old, err := v.reservationRecord(id)
	switch {
	case err != nil:
		return err
	case old.IsPreempted:
		if err := v.closedCache(id).Destroy(); err != nil {
			return err
		}
	case !old.IsInherited: // it belongs to a kept cache, with which the node goes on
		return nil
	}
	return v.saveReservationRecord(id, reservation.Record{})
}

// destroyCache deletes all that the node has of a closed volume. The record goes last, for startReservationRecord.
func (v *Venus) destroyCache(id tree.ID) error {
	if err := v.closedCache(id).Destroy(); err != nil {
		return err
	}
	return v.db.Update(registryScope, func(tx *kv.Tx) error {
		reservationRecords.Delete(tx, id[:])
		return nil
	})
}

// releaseClaims is for a volume whose cache is about to go, after which only a preemption could free its claims.
func (v *Venus) releaseClaims(a *attached) error {
	ctx, cancel := context.WithTimeout(context.Background(), v.config.DisconnectAfter)
	defer cancel()
	if v.IsGone(a.name) || a.isPreempted() {
		return nil
	}
	if err := a.reservations.ReleaseAll(ctx); err != nil {
		return fmt.Errorf("giving up the claims of volume %q: %w", a.name, err)
	}
	return nil
}

// checkNotKeptHere refuses a kept volume to which this node is still sending a log. Two caches of one
// volume would mint in one session, and Vice would take the records of the older for done. The caller holds v.mu.
func (v *Venus) checkNotKeptHere(state protocol.Volume) error {
	for _, a := range v.volumes {
		if a.volume.ID() == state.ID {
			return protocol.Errorf(protocol.ErrUnavailable, "this node is still sending its late changes to volume %q", state.Name)
		}
	}
	return nil
}

// retirePreempted takes the next step with a preempted volume that is not mounted: it sends its
// log to the kept volume, and then forgets it. If there is no such volume, the changes go to an archive.
func (v *Venus) retirePreempted(ctx context.Context, a *attached) error {
	if err := a.reservations.NoteFailure(protocol.ErrPreempted); err != nil {
		return err
	}
	if _, err := a.volume.Publish(ctx); err != nil {
		return err
	}
	record, hasChanges := a.reservations.Record(), a.volume.Pending() > 0
	if record.Kept.ID.IsZero() {
		ctx, cancel := context.WithTimeout(ctx, v.config.DisconnectAfter)
		defer cancel()
		err := a.session.Do(ctx, func(ctx context.Context, vice protocol.Service) (err error) {
			record.Kept, err = vice.KeepAside(ctx, a.known.ID, record.Holder, hasChanges)
			return err
		})
		switch {
		case err == nil && !record.Kept.ID.IsZero():
			return v.reopenAsKept(a, record)
		case err != nil && !errors.Is(err, protocol.ErrNoVolume):
			return nil // the status says why Vice cannot be asked
		}
	} else if hasChanges && !v.IsGone(a.name) {
		return nil
	}
	archive, err := v.forget(a)
	if archive != "" {
		v.config.Logger.Error("Vice has no copy of the volume from when this node was preempted, so the node's unsent changes are kept in an archive", "volume", a.name, "archive", archive)
	}
	return err
}

// reopenAsKept opens a volume's cache again, as the cache of record.Kept.
func (v *Venus) reopenAsKept(a *attached, record reservation.Record) error {
	a.mounting.Lock()
	defer a.mounting.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed || v.volumes[a.name] != a || a.isMounted() {
		return nil
	}
	a.stopSession()
	delete(v.volumes, a.name)
	err := a.volume.Close()
	if err == nil {
		err = v.db.Update(registryScope, func(tx *kv.Tx) error {
			reservationRecords.Put(tx, a.known.ID[:], record)
			tx.In(metadata.Scope(a.known.ID), func(tx *kv.Tx) { cache.Redirect(tx, record.Kept) })
			return nil
		})
	}
	if err == nil {
		v.config.Logger.Warn("this node was preempted, so its unsent changes go to a volume of their own", "volume", a.name, "kept", record.Kept.Name)
		err = v.db.Sync()
	}
	return errors.Join(err, v.attach(a.name, a.known))
}

// reopen tries again to open a cache that reopenAsKept has failed to, if there is one. That
// cache has the only copy of its log, so no new one may take its place. The caller holds v.mu.
func (v *Venus) reopen(name string) (isTried bool, err error) {
	var known registration
	err = v.db.View(registryScope, func(tx *kv.Tx) error {
		known, isTried = registry.Get(tx, []byte(name))
		return nil
	})
	if err != nil || !isTried {
		return err != nil, err
	}
	return true, v.attach(name, known)
}
