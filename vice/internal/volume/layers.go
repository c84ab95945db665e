package volume

import (
	"iter"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// A volume's tree is a stack of layers, in which a row hides the same row of
// the layers below. The volume writes only to its top layer, which is its own.
// Those below are frozen, and shared with its snapshots and clones.
//
// These are the tables of a layer's scope.
const (
	objects kv.Table[tree.Object] = 'o' // by ID; removed objects stay, without links
	entries kv.Table[tree.ID]     = 'e' // by directory and name; the zero ID hides a removed name
)

// stack lists layers, the top first.
type stack []tree.ID

func layerScope(layer tree.ID) []byte { return append([]byte{'t'}, layer[:]...) }

// get looks from the top down. Fold moves rows the same way, so a reader that
// sees commits as they happen misses none.
func get[V any](tx *kv.Tx, layers stack, table kv.Table[V], key []byte) (row V) {
	for _, layer := range layers {
		var found bool
		if tx.In(layerScope(layer), func(tx *kv.Tx) { row, found = table.Get(tx, key) }); found {
			break
		}
	}
	return row
}

// scan yields in order the visible rows whose keys start with prefix.
func scan[V any](tx *kv.Tx, layers stack, table kv.Table[V], prefix []byte) iter.Seq2[string, V] {
	if len(layers) > 1 {
		half := len(layers) / 2
		return overlay(scan(tx, layers[:half], table, prefix), scan(tx, layers[half:], table, prefix))
	}
	return func(yield func(string, V) bool) {
		tx.In(layerScope(layers[0]), func(tx *kv.Tx) {
			for key, row := range table.Scan(tx, prefix, nil) {
				if !yield(string(key), row) {
					return
				}
			}
		})
	}
}

// overlay merges two ordered sequences; where both have a key, upper wins.
func overlay[V any](upper, lower iter.Seq2[string, V]) iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		next, stop := iter.Pull2(upper)
		defer stop()
		upperKey, upperRow, more := next()
		for key, row := range lower {
			hidden := false
			for ; more && upperKey <= key; upperKey, upperRow, more = next() {
				if hidden = upperKey == key; !yield(upperKey, upperRow) {
					return
				}
			}
			if !hidden && !yield(key, row) {
				return
			}
		}
		for more && yield(upperKey, upperRow) {
			upperKey, upperRow, more = next()
		}
	}
}

// children yields the objects that have a name in dir, once for each name.
func (v *Volume) children(dir tree.ID) iter.Seq[tree.ID] {
	return func(yield func(tree.ID) bool) {
		for _, child := range scan(v.tx, v.lineage.Layers, entries, dir[:]) {
			if !child.IsZero() && !yield(child) {
				return
			}
		}
	}
}

func (v *Volume) storedObject(id tree.ID) tree.Object {
	return get(v.tx, v.lineage.Layers, objects, id[:])
}

func (v *Volume) putObject(o tree.Object) {
	v.tx.In(layerScope(v.lineage.Layers[0]), func(tx *kv.Tx) { objects.Put(tx, o.ID[:], o) })
}

// putEntry gives a name to an object, or with the zero ID to none.
func (v *Volume) putEntry(link tree.Link, id tree.ID) {
	key, below := entryKey(link), v.lineage.Layers[1:]
	erase := id.IsZero() && get(v.tx, below, entries, key).IsZero()
	v.tx.In(layerScope(v.lineage.Layers[0]), func(tx *kv.Tx) {
		if erase {
			entries.Delete(tx, key)
		} else {
			entries.Put(tx, key, id)
		}
	})
}

func entryKey(link tree.Link) []byte { return append(link.Dir[:], link.Name...) }

func isEmptyLayer(tx *kv.Tx, layer tree.ID) bool {
	for range scan(tx, stack{layer}, objects, nil) {
		return false
	}
	for range scan(tx, stack{layer}, entries, nil) {
		return false
	}
	return true
}
