package volume

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Fold does a part of merging two frozen layers that no volume tells apart any
// more, as after a snapshot has been deleted. It moves at most limit rows,
// changes no volume's tree, and reports whether there was anything to do.
func Fold(tx *kv.Tx, limit int) bool {
	all := allLineages(tx)
	layers := foldable(all)
	if layers == nil {
		return false
	}
	upper, lower, below := layers[0], layers[1], layers[2:]
	limit -= sink(tx, objects, upper, lower, limit, func([]byte, tree.Object) bool { return true })
	limit -= sink(tx, entries, upper, lower, limit, func(key []byte, id tree.ID) bool {
		return !id.IsZero() || !get(tx, below, entries, key).IsZero()
	})
	for id, l := range all {
		if i := slices.Index(l.Layers, upper); i >= 0 && limit > 0 {
			l.Layers = slices.Delete(l.Layers, i, i+1)
			putLineage(tx, id, l)
		}
	}
	return true
}

// foldable returns a stack whose top is frozen and is the only layer that lies
// on its second, or nil.
func foldable(all map[tree.ID]lineage) stack {
	above, forks := map[tree.ID]tree.ID{}, map[tree.ID]bool{}
	for _, l := range all {
		for i, layer := range l.Layers[1:] {
			if other, met := above[layer]; met && other != l.Layers[i] {
				forks[layer] = true
			}
			above[layer] = l.Layers[i]
		}
	}
	for _, id := range slices.SortedFunc(maps.Keys(all), tree.ID.Compare) {
		for layers := all[id].Layers[1:]; len(layers) > 1; layers = layers[1:] {
			if !forks[layers[1]] {
				return layers
			}
		}
	}
	return nil
}

// sink moves up to limit rows from upper to lower, and returns how many. A row
// that is not needed is deleted from both.
func sink[V any](tx *kv.Tx, table kv.Table[V], upper, lower tree.ID, limit int, needed func([]byte, V) bool) (moved int) {
	tx.In(layerScope(upper), func(tx *kv.Tx) {
		for key, row := range table.Scan(tx, nil, nil) {
			if moved == limit {
				return
			}
			moved++
			table.Delete(tx, key)
			keep := needed(key, row)
			tx.In(layerScope(lower), func(tx *kv.Tx) {
				if keep {
					table.Put(tx, key, row)
				} else {
					table.Delete(tx, key)
				}
			})
		}
	})
	return moved
}
