package blob

import (
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/extents"
)

// originRanges bounds the ranges of an Origin, which is stored at every fsync.
const originRanges = 64

// Origin says which bytes of a changed blob are still those of an earlier version, so that
// they can be compared with that version's hashes. The zero value says nothing.
type Origin struct {
	// The blob equals Base, except in Changed and beyond the end of Base.
	Base    content.Ref     `cbor:"1,keyasint"`
	Changed []content.Range `cbor:"2,keyasint,omitempty"`
	// Unsent is about how much of Base Vice lacks.
	Unsent int64 `cbor:"3,keyasint,omitzero"`
}

// Origin returns what is known of the blob, or nil. It may count more as changed than is.
func (b *Tracked) Origin() *Origin {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if b.base.IsZero() {
		return nil
	}
	origin := &Origin{Base: b.base, Unsent: b.unsent}
	for from, to := range b.changed.From(0) {
		if len(origin.Changed) == originRanges {
			origin.Changed[originRanges-1].To = blockEnd(b.base.Size)
			break
		}
		origin.Changed = append(origin.Changed, content.Range{From: from, To: to})
	}
	return origin
}

// Recall takes up an origin that still holds, unless the tracker has one. origin may be nil.
func (b *Tracked) Recall(origin *Origin) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if origin == nil || !b.base.IsZero() {
		return
	}
	b.setBase(origin.Base, origin.Unsent)
	for _, r := range origin.Changed {
		b.changed.Add(r.From, r.To-r.From)
	}
}

// setBase needs b.mu held.
func (b *Tracked) setBase(base content.Ref, unsent int64) {
	b.base, b.unsent = base, unsent
	b.changed, b.checked = new(extents.Set), new(extents.Set)
}

// Unchecked returns the places beside a change whose old bytes will stay, although they will
// count as changed from then on. It leaves out those that Checked has been told of.
func (b *Tracked) Unchecked(from, to int64) (base content.Ref, edges []content.Range) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if from >= min(to, b.base.Size) {
		return b.base, nil
	}
	// A chunk that only touches an edge is not split by it, but costs little.
	around := []content.Range{{From: max(blockStart(from)-1, 0), To: from}, {From: to, To: min(blockEnd(to)+1, b.base.Size)}}
	for _, edge := range around {
		if edge.From >= edge.To {
			continue
		}
		for start, end := range b.checked.Gaps(edge.From, edge.To) {
			edges = append(edges, content.Range{From: start, To: end})
		}
	}
	return b.base, edges
}

// Checked says that a range needs no further comparison with base.
func (b *Tracked) Checked(base content.Ref, r content.Range) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.base == base {
		b.checked.Add(r.From, r.To-r.From)
	}
}

// Keeps reports whether no program has changed a chunk of base.
func (b *Tracked) Keeps(base content.Ref, leaf content.Leaf) bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for from, to := range b.changed.Gaps(leaf.Offset, leaf.Offset+leaf.Size) {
		return b.base == base && to-from == leaf.Size
	}
	return false
}
