package volume

import (
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// orphanRow is an orphan as the next process finds it.
type orphanRow struct {
	Object tree.Object `cbor:"1,keyasint"`
	Copy   cache.Copy  `cbor:"2,keyasint,omitzero"`
}

func putOrphan(tx *kv.Tx, o cache.Orphan) {
	orphanRows.Put(tx, kv.Number(uint64(o.Node)), orphanRow{Object: o.Object, Copy: o.Copy})
}

// changeOrphan replaces what is known of an orphan, as part of an update.
func (v *Volume) changeOrphan(o orphan) {
	v.orphans[o.Node] = o
	v.keepWith(func(tx *kv.Tx) { putOrphan(tx, o.Orphan) })
}

// dropOrphans gives up the orphans from before the given time that are not open.
// The caller holds v.mu.
func (v *Volume) dropOrphans(before time.Time) error {
	return v.UpdateKept(func(tx *kv.Tx) {
		for node, o := range v.orphans {
			if v.files[node] != nil || o.since.After(before) {
				continue
			}
			if delete(v.orphans, node); v.kept.Token != 0 {
				orphanRows.Delete(tx, kv.Number(uint64(node)))
			}
		}
	})
}
