package volume

import (
	"cmp"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/internal/vicename"
)

// A preemption leaves a temporary snapshot. If the old holder comes back with changes, the
// snapshot becomes a kept volume, where that node's log applies as if nothing had happened.
// These functions change the catalog.

const (
	// maxSnapshots bounds the snapshots that wait for holders to come back. Most never do, as
	// when an autoscaler removes idle nodes, and each snapshot takes one of MaxLayers.
	maxSnapshots = 16
	// maxKeptNames bounds protocol.Volume.Kept.
	maxKeptNames = 16
)

// Preempt takes all reservations from request.Preempt, if that has one of the request's claims.
// snapshot is a new ID.
func (v *Volume) Preempt(from Claimant, request protocol.ReserveRequest, snapshot tree.ID) error {
	old, _ := holders.Get(v.tx, request.Preempt[:])
	asker, _ := holders.Get(v.tx, request.Holder[:])
	isInTheWay := old.Claimant.Site == from.Site && slices.ContainsFunc(request.Claims, old.has)
	if !isInTheWay || request.Sequence < asker.Sequence {
		return nil
	}
	v.expireSnapshots(maxSnapshots - 1)
	// Without a snapshot the old holder keeps its changes in an archive. The new one must not wait for that reason.
	if err := v.snapshotFor(snapshot); err == nil {
		old.Snapshot = snapshot
	} else if !errors.Is(err, protocol.ErrInvalid) {
		return err
	}
	for _, claim := range old.Claims {
		reservations.Delete(v.tx, from.key(claim))
	}
	old.Claims, old.PreemptedAt = nil, v.state.Stamp
	holders.Put(v.tx, request.Preempt[:], old)
	v.changed = true // which ends the old holder's callbacks
	return nil
}

// snapshotFor makes a snapshot in which a node can go on where it was: with the same history,
// and with the same knowledge of which records are done.
func (v *Volume) snapshotFor(id tree.ID) error {
	name := vicename.Kept(v.state.Name, id.Derive("name").String())
	if err := protocol.CheckName("volume", name); err != nil {
		return err
	}
	state, err := v.Clone(id, name, true)
	if err != nil {
		return err
	}
	state.Run = v.state.Run
	v.tx.In(Scope(id), func(tx *kv.Tx) { states.Put(tx, nil, state) })
	copyRows(v.tx, runLists, id)
	copyRows(v.tx, floors, id)
	copyRows(v.tx, marks, id)
	copyRows(v.tx, receipts, id)
	copyRows(v.tx, databases, id)
	PutHold(v.tx, id, Hold{Renewal: id, Lasts: protocol.ConflictRetention})
	return nil
}

// copyRows copies a table of tx's scope to that of another volume.
func copyRows[V any](tx *kv.Tx, table kv.Table[V], to tree.ID) {
	var (
		keys [][]byte
		rows []V
	)
	for key, row := range table.Scan(tx, nil, nil) {
		keys, rows = append(keys, slices.Clone(key)), append(rows, row)
	}
	tx.In(Scope(to), func(tx *kv.Tx) {
		for i, key := range keys {
			table.Put(tx, key, rows[i])
		}
	})
}

// expireSnapshots ends the holds of the snapshots of preemptions, but for the newest ones.
func (v *Volume) expireSnapshots(keep int) {
	var (
		waiting []holder
		held    = Holds(v.tx)
	)
	for _, h := range holders.Scan(v.tx, nil, nil) {
		if held[h.Snapshot].Lasts > 0 {
			waiting = append(waiting, h)
		}
	}
	slices.SortFunc(waiting, func(a, b holder) int { return cmp.Compare(b.PreemptedAt, a.PreemptedAt) })
	for _, h := range waiting[min(keep, len(waiting)):] {
		PutHold(v.tx, h.Snapshot, Hold{Renewal: h.Snapshot})
	}
}

// SnapshotOf returns the snapshot that was made when a holder was preempted, or the zero ID.
// from is the node that asks, if that is proven.
func (v *Volume) SnapshotOf(id tree.ID, from Claimant) (tree.ID, error) {
	h, _ := holders.Get(v.tx, id[:])
	if h.PreemptedAt > 0 && from != (Claimant{}) && from != h.Claimant {
		return tree.ID{}, protocol.Errorf(protocol.ErrDenied, "these reservations are another node's")
	}
	return h.Snapshot, nil
}

// KeepAside makes the snapshot of a preemption a kept volume or, if there are no changes for it, lets it expire.
func (v *Volume) KeepAside(snapshot tree.ID, hasChanges bool) (kept protocol.KeptVolume, err error) {
	_, isTemporary := Holds(v.tx)[snapshot]
	if !hasChanges {
		if isTemporary {
			PutHold(v.tx, snapshot, Hold{Renewal: snapshot})
		}
		return kept, nil
	}
	err = With(v.tx, snapshot, func(copied *Volume) error {
		kept = protocol.KeptVolume{ID: snapshot, Name: copied.state.Name}
		if isTemporary {
			copied.makeWritable(v.state.Settings)
		}
		return nil
	})
	if errors.Is(err, protocol.ErrNoVolume) {
		return kept, nil
	}
	if err == nil && isTemporary {
		names := append(slices.Clone(v.state.Kept), kept.Name)
		v.state.Kept, v.changed = names[max(0, len(names)-maxKeptNames):], true
	}
	return kept, err
}

// makeWritable turns a temporary snapshot into a clone that stays.
func (v *Volume) makeWritable(settings protocol.Settings) {
	v.tx.In(catalogScope, func(tx *kv.Tx) {
		holds.Delete(tx, v.state.ID[:])
		forks.Put(tx, v.lineage.Pool[:], struct{}{})
	})
	v.state.ReadOnly = false
	v.Configure(settings)
}
