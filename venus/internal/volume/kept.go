package volume

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// These tables hold what the next process needs to go on serving a mount. They
// have a scope inside the volume's, so each row commits with the update that it
// is about, and they are cleared when the mount ends. The locker's table is 'l'.
const (
	mountRows     kv.Table[mountRow]  = 'm' // one row
	receiptRows   kv.Table[receipt]   = 'r' // by slot
	orphanRows    kv.Table[orphanRow] = 'o' // by Node
	untoldRows    kv.Table[untoldRow] = 'i' // by number: what the kernel may not have heard
	renewalRows   kv.Table[renewal]   = 'n' // by Node
	regroupedRows kv.Table[struct{}]  = 'g' // by object
)

func keptScopeOf(id tree.ID) []byte { return append(scopeOf(id), 'k') }

type mountRow struct {
	// Token is 0 if no mount is being kept.
	Token        uint64 `cbor:"1,keyasint"`
	KernelCaches bool   `cbor:"2,keyasint,omitzero"`
	// Group is that of SetGroup.
	Group    uint32           `cbor:"3,keyasint,omitzero"`
	HasGroup bool             `cbor:"4,keyasint,omitzero"`
	Mounting datadir.Mounting `cbor:"5,keyasint,omitzero"`
}

// untoldRow has one of the lists of an Invalidation, or part of one.
type untoldRow struct {
	Names []cache.Name `cbor:"1,keyasint,omitempty"`
	Nodes []Placed     `cbor:"2,keyasint,omitempty"`
	Pages []Node       `cbor:"3,keyasint,omitempty"`
}

// kept is the state of the mount. v.mu guards it.
type kept struct {
	mountRow
	// told and untold are the first number of the untold rows, and the next.
	told, untold uint64
	// backlog is what an earlier process had yet to tell the kernel.
	backlog Invalidation
	// done holds the receipts of earlier processes, by call.
	done map[uint64]receipt
	// regrouped holds the objects that programs have given a group since SetGroup.
	regrouped map[tree.ID]bool
	// awaited holds the Nodes that stay until the kernel forgets them.
	awaited map[Node]bool
	// writes are to commit with the update that is under way.
	writes []func(*kv.Tx)
}

// KeepMount starts to note what another process would need to take over the mount
// that is about to be attached. It returns the token for Resumed.
func (v *Volume) KeepMount() (token uint64, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.kept = kept{mountRow: mountRow{Token: rand.Uint64() | 1, Mounting: v.config.Mounting}, awaited: map[Node]bool{}}
	return v.kept.Token, v.UpdateKept(func(tx *kv.Tx) { mountRows.Put(tx, nil, v.kept.mountRow) })
}

// UpdateKept runs a transaction on the rows that last as long as the mount.
func (v *Volume) UpdateKept(write func(*kv.Tx)) error {
	return v.config.DB.Update(keptScopeOf(v.config.ID), func(tx *kv.Tx) error {
		write(tx)
		return nil
	})
}

// forgetMount clears the rows of a mount that has ended.
func (v *Volume) forgetMount() error {
	v.kept = kept{}
	return v.UpdateKept(func(tx *kv.Tx) {
		if _, found := mountRows.Get(tx, nil); found {
			tx.Clear()
		}
	})
}

// keepWith has write commit with the update that is under way.
func (v *Volume) keepWith(write func(*kv.Tx)) { v.kept.writes = append(v.kept.writes, write) }

// keep ends an update, by adding what the mount must not lose.
func (v *Volume) keep(tx *kv.Tx, effects cache.Effects) {
	if v.kept.Token == 0 {
		return
	}
	tx.In(keptScopeOf(v.config.ID), func(tx *kv.Tx) {
		for _, write := range v.kept.writes {
			write(tx)
		}
		for _, o := range effects.Orphans {
			putOrphan(tx, o)
		}
		if v.kernel != nil && v.kept.KernelCaches != v.choice.kernelCaches {
			v.kept.KernelCaches = v.choice.kernelCaches
			mountRows.Put(tx, nil, v.kept.mountRow)
		}
		v.putUntold(tx, effects.Invalidation)
	})
}

// tell passes an invalidation to the kernel, or keeps it for one that is to be attached.
func (v *Volume) tell(invalidation Invalidation) {
	if v.kernel != nil {
		v.kernel.Invalidate(invalidation)
	} else if v.kept.Token != 0 {
		v.kept.backlog = joined(v.kept.backlog, untoldRow(invalidation))
	}
}

func joined(all Invalidation, more untoldRow) Invalidation {
	return Invalidation{Names: append(all.Names, more.Names...), Nodes: append(all.Nodes, more.Nodes...), Pages: append(all.Pages, more.Pages...)}
}

func (v *Volume) putUntold(tx *kv.Tx, invalidation Invalidation) {
	const most = 4096 // in a row
	put := func(row untoldRow) {
		untoldRows.Put(tx, kv.Number(v.kept.untold), row)
		v.kept.untold++
	}
	for some := range slices.Chunk(invalidation.Names, most) {
		put(untoldRow{Names: some})
	}
	for some := range slices.Chunk(invalidation.Nodes, most) {
		put(untoldRow{Nodes: some})
	}
	for some := range slices.Chunk(invalidation.Pages, most) {
		put(untoldRow{Pages: some})
	}
}

// Untold returns a mark for Told, which covers the invalidations so far.
func (v *Volume) Untold() uint64 {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.kept.untold
}

// Told says that the invalidations up to mark have taken effect.
func (v *Volume) Told(mark uint64) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.UpdateKept(func(tx *kv.Tx) {
		for ; v.kept.told < mark; v.kept.told++ {
			untoldRows.Delete(tx, kv.Number(v.kept.told))
		}
	})
}

// Call identifies a request of the kernel, which after a crash may come again.
type Call struct {
	ID uint64
	// Slot is not used for another call until this one has been answered.
	Slot int
}

type callKey struct{}

// Once returns a context for Create, Make, Link, Remove, Rename or SetXattr with
// which they take effect once, however often call is made.
func Once(ctx context.Context, call Call) context.Context {
	return context.WithValue(ctx, callKey{}, call)
}

// receipt says that a call has taken effect, and on what.
type receipt struct {
	Call   uint64  `cbor:"1,keyasint"`
	Node   Node    `cbor:"2,keyasint,omitzero"`
	Object tree.ID `cbor:"3,keyasint,omitzero"`
}

// once runs update, unless an earlier process has done so for this call. update
// must sign the receipt in its transaction. With WriteThrough, what that names is
// then committed.
func (v *Volume) once(ctx context.Context, update func(sign func(Node, tree.ID)) error) (r receipt, isRepeat bool, err error) {
	call, isCall := ctx.Value(callKey{}).(Call)
	if isCall {
		v.mu.RLock()
		r, isRepeat = v.kept.done[call.ID]
		v.mu.RUnlock()
	}
	if !isRepeat {
		err = update(func(node Node, object tree.ID) {
			if r = (receipt{Call: call.ID, Node: node, Object: object}); isCall {
				v.keepWith(func(tx *kv.Tx) { receiptRows.Put(tx, kv.Number(uint64(call.Slot)), r) })
			}
		})
	}
	if err == nil {
		v.writeThrough(ctx, r.Node, r.Object)
	}
	return r, isRepeat, err
}
