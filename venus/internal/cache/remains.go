package cache

import (
	"iter"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// These read what is left of a damaged store, whose rows may contradict each other.

// LegibleEntries yields the entries that can be read.
func LegibleEntries(tx *kv.Tx) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for _, e := range entries.Legible(tx) {
			if !yield(&e) {
				return
			}
		}
	}
}

// LegibleMarks returns the marks that can be read.
func LegibleMarks(tx *kv.Tx) map[Node]Mark {
	marks := map[Node]Mark{}
	for key, mark := range writing.Legible(tx) {
		if len(key) == len(RootNode.key()) {
			marks[Node(kv.NumberOf(key))] = mark
		}
	}
	return marks
}

// LastState returns the volume's state as last heard, if that can be read.
func LastState(tx *kv.Tx) (state protocol.Volume, found bool) {
	for _, totals := range totalRows.Legible(tx) {
		return totals.Volume, true
	}
	return state, false
}

// InitUnlisted is Init without Vice. Until Vice answers, the cache knows only that there is a top directory.
func InitUnlisted(tx *kv.Tx, volume protocol.Volume) {
	c := Open(tx, Totals{Volume: volume, Format: Format}, nil, func(Node) Usage { return Unused })
	c.learn([]tree.Object{{ID: tree.Root, Kind: tree.Dir, Traits: tree.Traits{Mode: 0o755}}})
	c.Flush()
}
