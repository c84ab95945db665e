package volume

import (
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// holds is in catalogScope, by volume.
const holds kv.Table[Hold] = 'h'

// Hold keeps a temporary snapshot for as long as it is renewed.
type Hold struct {
	// Renewal is new each time.
	Renewal tree.ID       `cbor:"1,keyasint"`
	Lasts   time.Duration `cbor:"2,keyasint"`
}

// PutHold makes a snapshot temporary, or renews its hold.
func PutHold(tx *kv.Tx, id tree.ID, hold Hold) {
	tx.In(catalogScope, func(tx *kv.Tx) { holds.Put(tx, id[:], hold) })
}

// Holds returns those of all temporary snapshots, by volume.
func Holds(tx *kv.Tx) map[tree.ID]Hold {
	all := map[tree.ID]Hold{}
	tx.In(catalogScope, func(tx *kv.Tx) {
		for id, hold := range holds.Scan(tx, nil, nil) {
			// A leader of an older release deletes a volume, and leaves its hold.
			if _, exists := lineages.Get(tx, id); exists {
				all[tree.ID(id)] = hold
			}
		}
	})
	return all
}
