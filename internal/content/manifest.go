package content

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
)

// These constants decide which Ref a file gets, so they are part of the format.
const (
	minChildren = 16
	maxChildren = 512
	// An index ends after a child whose hash has these bits clear.
	indexCutMask = 0x3f
)

// Manifest is the tree of chunks of one version of a file. It holds none of
// the file's bytes.
type Manifest struct {
	Root    Ref
	indexes map[Ref][]Ref
	// older has the indexes that the scan has taken over from an earlier version, if there is one.
	older Source
	// skipped are the bytes that the scan did not need to cut. They are sorted, and do not touch.
	skipped []Range
}

// ManifestOf returns the manifest of a file that is one chunk, or whose root lists leaves.
func ManifestOf(root Ref, leaves []Ref) *Manifest {
	if root.Level == 0 {
		return &Manifest{Root: root}
	}
	return &Manifest{Root: root, indexes: map[Ref][]Ref{root: leaves}}
}

// IsWhole reports whether the manifest stands alone, without an earlier version's indexes.
func (m *Manifest) IsWhole() bool { return m.older == nil }

// children returns the chunks that the index ref lists.
func (m *Manifest) children(ctx context.Context, ref Ref) ([]Ref, error) {
	if children := m.indexes[ref]; children != nil {
		return children, nil
	}
	return getChildren(ctx, m.older, ref)
}

// getChildren fetches an index and returns the chunks that it lists. It knows those of
// holes, since a download does not fetch them and so a cache may lack them.
func getChildren(ctx context.Context, source Source, ref Ref) (children []Ref, err error) {
	if ref.isHole() {
		return copiesInIndex(holes()[ref.Level-1]), nil
	}
	if source == nil {
		return nil, fmt.Errorf("%w: %s", ErrMissing, ref.Hash)
	}
	err = get(ctx, source, []Ref{ref}, func(ref Ref, plain []byte) (err error) {
		children, err = decodeIndex(ref, plain)
		return err
	})
	return children, err
}

// Indexes yields the indexes that the scan has made, with their bytes.
func (m *Manifest) Indexes() iter.Seq2[Ref, []byte] {
	return func(yield func(Ref, []byte) bool) {
		for ref, children := range m.indexes {
			if !yield(ref, encodeIndex(children)) {
				return
			}
		}
	}
}

// Leaves yields the chunks that the scan has read, but for long runs of zeros. It
// leaves out those that it took from an earlier version.
func (m *Manifest) Leaves() iter.Seq[Leaf] {
	return func(yield func(Leaf) bool) {
		var visit func(Leaf) bool
		visit = func(node Leaf) bool {
			switch {
			case node.IsZero() || node.isHole() || m.hasSkipped(node):
				return true
			case node.Level == 0:
				return yield(node)
			default:
				return !slices.ContainsFunc(placed(m.indexes[node.Ref], node.Offset), func(child Leaf) bool { return !visit(child) })
			}
		}
		visit(Leaf{Ref: m.Root})
	}
}

func (m *Manifest) hasSkipped(node Leaf) bool {
	later := rangesAfter(m.skipped, node.Offset)
	return len(later) > 0 && later[0].From <= node.Offset && node.end() <= later[0].To
}

// SharedStart reports whether the file longer has the chunks of shorter at its
// start, apart from the last, which it returns. It fetches a few indexes.
func SharedStart(ctx context.Context, source Source, shorter, longer Ref) (last Leaf, isShared bool, err error) {
	if shorter.IsZero() {
		return last, true, nil
	}
	last, before, err := splitAt(ctx, source, shorter, shorter.Size-1)
	if err != nil {
		return last, false, err
	}
	_, beforeInLonger, err := splitAt(ctx, source, longer, last.Offset)
	return last, err == nil && slices.Equal(before, beforeInLonger), err
}

// splitAt returns the leaf of the file root that holds the byte at offset, and the
// fewest chunks that cover all before that leaf.
func splitAt(ctx context.Context, source Source, root Ref, offset int64) (node Leaf, before []Ref, err error) {
	if offset >= root.Size {
		return node, nil, fmt.Errorf("a file of %d bytes has none at %d", root.Size, offset)
	}
	for node.Ref = root; node.Level > 0; {
		children, err := getChildren(ctx, source, node.Ref)
		if err != nil {
			return node, nil, err
		}
		var i int
		node, i = childAt(children, node.Offset, offset)
		before = append(before, children[:i]...)
	}
	return node, before, nil
}

// childAt returns which of the children of an index that begins at start holds the byte at offset.
func childAt(children []Ref, start, offset int64) (child Leaf, i int) {
	for ; start+children[i].Size <= offset; i++ {
		start += children[i].Size
	}
	return Leaf{children[i], start}, i
}

// builder makes a manifest from a file's chunks, in order.
type builder struct {
	*Manifest
	// open holds, by level, the chunks that no index lists yet.
	open [MaxLevel + 1][]Ref
	size int64
}

func newBuilder() *builder { return &builder{Manifest: &Manifest{indexes: map[Ref][]Ref{}}} }

var errTooLarge = errors.New("the file is too large")

func (b *builder) addLeaf(leaf Ref) error {
	if b.size += leaf.Size; b.size > MaxSize {
		return errTooLarge
	}
	b.add(leaf)
	return nil
}

// accepts reports whether a chunk of this level can come next: no lower index is open.
func (b *builder) accepts(level uint8) bool {
	return !slices.ContainsFunc(b.open[:level], func(row []Ref) bool { return len(row) > 0 })
}

// skip adds n copies of a chunk whose bytes have not been read. The builder must accept it.
func (b *builder) skip(ref Ref, n int64) error {
	from := b.size
	if b.size += n * ref.Size; b.size > MaxSize {
		return errTooLarge
	}
	if last := len(b.skipped) - 1; last >= 0 && b.skipped[last].To == from {
		b.skipped[last].To = b.size
	} else {
		b.skipped = append(b.skipped, Range{from, b.size})
	}
	b.addCopies(ref, n)
	return nil
}

// addCopies is add, n times. It hashes an index that repeats only once.
func (b *builder) addCopies(ref Ref, n int64) {
	for ; n > 0 && len(b.open[ref.Level]) > 0; n-- {
		b.add(ref)
	}
	if n >= maxChildren {
		children := copiesInIndex(ref)
		index, perIndex := indexOf(children), int64(len(children))
		b.indexes[index] = children
		b.addCopies(index, n/perIndex)
		n %= perIndex
	}
	for range n {
		b.add(ref)
	}
}

func (b *builder) add(ref Ref) {
	if b.open[ref.Level] = append(b.open[ref.Level], ref); endsIndex(b.open[ref.Level]) {
		b.close(ref.Level)
	}
}

func endsIndex(children []Ref) bool {
	n := len(children)
	return n == maxChildren || n >= minChildren && children[n-1].Hash[0]&indexCutMask == 0
}

func indexOf(children []Ref) Ref {
	index := Ref{Level: children[0].Level + 1}
	for _, child := range children {
		index.Size += child.Size
	}
	index.Hash = hash(index.Level, encodeIndex(children))
	return index
}

func (b *builder) close(level uint8) {
	index := indexOf(b.open[level])
	if b.indexes[index] == nil {
		b.indexes[index] = slices.Clone(b.open[level])
	}
	b.open[level] = b.open[level][:0]
	b.add(index)
}

// finish closes the open indexes, up to the level that has only one chunk.
func (b *builder) finish() *Manifest {
	for level := range uint8(MaxLevel) {
		isTop := !slices.ContainsFunc(b.open[level+1:], func(row []Ref) bool { return len(row) > 0 })
		switch row := b.open[level]; {
		case isTop && len(row) == 1:
			b.Root = row[0]
			return b.Manifest
		case len(row) > 0:
			b.close(level)
		}
	}
	return b.Manifest
}

// copiesInIndex returns what an index lists in a long run of the chunk ref.
func copiesInIndex(ref Ref) (children []Ref) {
	for !endsIndex(children) {
		children = append(children, ref)
	}
	return children
}

// run holds, by level, the chunks that a long run of one leaf consists of.
type run []Ref

// grow adds the next level.
func (r *run) grow() { *r = append(*r, indexOf(copiesInIndex((*r)[len(*r)-1]))) }

// has reports whether ref is one of the run's chunks.
func (r *run) has(ref Ref) bool {
	if ref.Size%(*r)[0].Size != 0 {
		return false // this mostly saves the hashing
	}
	for len(*r) <= int(ref.Level) {
		r.grow()
	}
	return (*r)[ref.Level] == ref
}

// holes is the run of zeros, up to the size of the largest file.
var holes = sync.OnceValue(func() run {
	all := run{LeafOf(zeros[:])}
	for all[len(all)-1].Size < MaxSize {
		all.grow()
	}
	return all
})

func (r Ref) isHole() bool { return int(r.Level) < len(holes()) && r == holes()[r.Level] }
