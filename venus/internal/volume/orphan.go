package volume

import (
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// orphanRows holds the orphans by Node, among the mount's rows.
const orphanRows kv.Table[orphanRow] = 'o'

// orphanRow is an orphan as the next process finds it.
type orphanRow struct {
	Object tree.Object `cbor:"1,keyasint"`
	Copy   cache.Copy  `cbor:"2,keyasint,omitzero"`
}

func (v *Volume) keepOrphan(tx *kv.Tx, o cache.Orphan) {
	v.Mount.Keep(tx, func(tx *kv.Tx) {
		orphanRows.Put(tx, kv.Number(uint64(o.Node)), orphanRow{Object: o.Object, Copy: o.Copy})
	})
}

// changeOrphan replaces what is known of an orphan, as part of an update.
func (v *Volume) changeOrphan(c *cache.Cache, o orphan) {
	v.orphans[o.Node] = o
	v.keepOrphan(c.Tx(), o.Orphan)
}

// takeName performs a record by which victim loses a name. Venus never hears that
// a directory or a FIFO is in use, but the kernel has asked for this, so it knows
// the Node and will say when it has forgotten it.
func (v *Volume) takeName(c *cache.Cache, victim *cache.Entry, r tree.Record) error {
	node := victim.Node
	err := v.perform(c, r)
	if o := victim.View(); err == nil && v.Mount.IsKept() && !o.Exists() && o.Kind != tree.File {
		v.awaited[node] = true
	}
	return err
}

// dropOrphans gives up the orphans from before the given time that are not open.
// The caller holds the lock.
func (v *Volume) dropOrphans(before time.Time) error {
	return v.Mount.Update(func(tx *kv.Tx) {
		for node, o := range v.orphans {
			if v.files[node] != nil || v.streams.Has(node) || o.since.After(before) || v.awaited[node] && !o.since.IsZero() {
				continue
			}
			delete(v.awaited, node)
			if delete(v.orphans, node); v.Mount.IsKept() {
				orphanRows.Delete(tx, kv.Number(uint64(node)))
			}
		}
	})
}
