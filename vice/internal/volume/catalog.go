package volume

import (
	"errors"
	"iter"
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// MaxLayers bounds a volume's stack, and so the snapshots and clones of one
// volume that differ from each other.
const MaxLayers = 256

// The tables of catalogScope. Functions that change them, or a frozen layer,
// must not run at the same time as one another.
const (
	names    kv.Table[tree.ID]  = 'n' // by name
	lineages kv.Table[lineage]  = 'l' // by ID
	forks    kv.Table[struct{}] = 'k' // by pool: a writable clone has been made in it
	deleted  kv.Table[struct{}] = 'd' // by ID: nodes keep their caches of any other volume that is missing
)

var catalogScope = []byte{'c'}

// lineage says what a volume shares with its snapshots and clones.
type lineage struct {
	Pool   tree.ID `cbor:"1,keyasint"`
	Layers stack   `cbor:"2,keyasint"`
}

func putLineage(tx *kv.Tx, id tree.ID, l lineage) {
	tx.In(catalogScope, func(tx *kv.Tx) { lineages.Put(tx, id[:], l) })
}

func allLineages(tx *kv.Tx) map[tree.ID]lineage {
	all := map[tree.ID]lineage{}
	tx.In(catalogScope, func(tx *kv.Tx) {
		for id, l := range lineages.Scan(tx, nil, nil) {
			all[tree.ID(id)] = l
		}
	})
	return all
}

// Find returns the ID of the volume that has name.
func Find(tx *kv.Tx, name string) (id tree.ID, err error) {
	tx.In(catalogScope, func(tx *kv.Tx) { id, _ = names.Get(tx, []byte(name)) })
	if id.IsZero() {
		return id, protocol.Errorf(protocol.ErrNoVolume, "there is no volume %q", name)
	}
	return id, nil
}

// With calls use on the volume id, within a transaction of any scope, and flushes.
func With(tx *kv.Tx, id tree.ID, use func(*Volume) error) (err error) {
	tx.In(Scope(id), func(tx *kv.Tx) {
		var v *Volume
		if v, err = Open(tx); err == nil {
			err = use(v)
			v.Flush()
		} else if errors.Is(err, protocol.ErrNoVolume) && wasDeleted(tx, id) {
			err = protocol.ErrDeleted
		}
	})
	return err
}

func wasDeleted(tx *kv.Tx, id tree.ID) (found bool) {
	tx.In(catalogScope, func(tx *kv.Tx) { _, found = deleted.Get(tx, id[:]) })
	return found
}

// All yields the volumes by name. Each is valid only during its step.
func All(tx *kv.Tx) iter.Seq[*Volume] {
	return func(yield func(*Volume) bool) {
		tx.In(catalogScope, func(tx *kv.Tx) {
			more := true
			for _, id := range names.Scan(tx, nil, nil) {
				err := With(tx, id, func(v *Volume) error {
					more = yield(v)
					return nil
				})
				if tx.Fail(err); err != nil || !more {
					return
				}
			}
		})
	}
}

func register(tx *kv.Tx, state protocol.Volume, l lineage) error {
	if _, err := Find(tx, state.Name); err == nil {
		return protocol.Errorf(protocol.ErrVolumeExists, "volume %q exists already", state.Name)
	}
	tx.In(catalogScope, func(tx *kv.Tx) { names.Put(tx, []byte(state.Name), state.ID) })
	tx.In(Scope(state.ID), func(tx *kv.Tx) { states.Put(tx, nil, state) })
	putLineage(tx, state.ID, l)
	return nil
}

// Create adds an empty volume with the ID, name and settings of state.
func Create(tx *kv.Tx, state protocol.Volume, now int64) (protocol.Volume, error) {
	state.Revoked = Revocations(tx)
	if err := register(tx, state, lineage{Pool: state.ID, Layers: stack{state.ID}}); err != nil {
		return state, err
	}
	err := With(tx, state.ID, func(v *Volume) error {
		v.Put(tree.NewRoot(now))
		state = v.Flush()
		return nil
	})
	return state, err
}

// Clone adds a volume with v's files and settings, and none of its history or
// conflict records. It writes a few rows, whatever v's size.
func (v *Volume) Clone(id tree.ID, name string, readOnly bool) (protocol.Volume, error) {
	state := v.Flush()
	shared := v.lineage.Layers[1:]
	if !isEmptyLayer(v.tx, v.lineage.Layers[0]) {
		shared = v.lineage.Layers
		v.lineage.Layers = slices.Concat(stack{id.Derive("origin")}, shared)
		putLineage(v.tx, state.ID, v.lineage)
	}
	if len(shared) >= MaxLayers {
		return state, protocol.Errorf(protocol.ErrInvalid, "volume %q has %d generations of snapshots and clones, which is the limit; delete some", state.Name, MaxLayers-1)
	}
	if !readOnly {
		v.tx.In(catalogScope, func(tx *kv.Tx) { forks.Put(tx, v.lineage.Pool[:], struct{}{}) })
	}
	state.ID, state.Name, state.Origin, state.ReadOnly = id, name, state.Name, readOnly
	state.Horizon, state.Conflicts, state.Run = state.Stamp, 0, 0
	state.Handovers, state.Kept = 0, nil
	return state, register(v.tx, state, lineage{Pool: v.lineage.Pool, Layers: slices.Concat(stack{id}, shared)})
}

// Delete removes the volume, and the layers that no other has.
func (v *Volume) Delete() {
	v.expireSnapshots(0)
	v.tx.Clear()
	v.tx.In(catalogScope, func(tx *kv.Tx) {
		names.Delete(tx, []byte(v.state.Name))
		lineages.Delete(tx, v.state.ID[:])
		holds.Delete(tx, v.state.ID[:])
		deleted.Put(tx, v.state.ID[:], struct{}{})
	})
	used, pooled := map[tree.ID]bool{}, false
	for _, other := range allLineages(v.tx) {
		pooled = pooled || other.Pool == v.lineage.Pool
		for _, layer := range other.Layers {
			used[layer] = true
		}
	}
	if !pooled {
		v.tx.In(catalogScope, func(tx *kv.Tx) { forks.Delete(tx, v.lineage.Pool[:]) })
	}
	for _, layer := range v.lineage.Layers {
		if !used[layer] {
			v.tx.In(layerScope(layer), (*kv.Tx).Clear)
		}
	}
}
