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
	// The bytes before start were not read, and older has the indexes that list only those.
	start int64
	older Source
	// replaced are the chunks at the end of the version that the scan went on from.
	replaced []Ref
}

// ManifestOf returns the manifest of a file that is one chunk, or whose root lists leaves.
func ManifestOf(root Ref, leaves []Ref) *Manifest {
	if root.Level == 0 {
		return &Manifest{Root: root}
	}
	return &Manifest{Root: root, indexes: map[Ref][]Ref{root: leaves}}
}

// Replaced returns the chunks that the scan has taken apart to go on from a
// prefix, and none if it has read the whole file.
func (m *Manifest) Replaced() []Ref { return m.replaced }

// children returns the chunks that the index ref lists.
func (m *Manifest) children(ctx context.Context, ref Ref) (children []Ref, err error) {
	if children = m.indexes[ref]; children != nil {
		return children, nil
	}
	err = get(ctx, m.older, []Ref{ref}, func(ref Ref, plain []byte) (err error) {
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

// Leaves yields the chunks that the scan has read, but for long runs of zeros.
func (m *Manifest) Leaves() iter.Seq[Leaf] {
	return func(yield func(Leaf) bool) {
		var visit func(Leaf) bool
		visit = func(node Leaf) bool {
			switch {
			case node.Offset+node.Size <= m.start || node.isHole():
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

// builder makes a manifest from a file's leaves, in order.
type builder struct {
	*Manifest
	// open holds, by level, the chunks that no index lists yet.
	open [MaxLevel + 1][]Ref
	size int64
}

func newBuilder() *builder { return &builder{Manifest: &Manifest{indexes: map[Ref][]Ref{}}} }

// resume returns a builder that has the leaves of the file root up to, but
// without, the one that holds the byte before keep: a cut depends on the byte
// after it, so that leaf must be cut anew.
func resume(ctx context.Context, source Source, root Ref, keep int64) (*builder, error) {
	b := newBuilder()
	if keep == 0 {
		return b, nil
	}
	if keep > root.Size {
		return nil, fmt.Errorf("a file of %d bytes has no first %d", root.Size, keep)
	}
	b.older, b.replaced = source, []Ref{root}
	for node := root; node.Level > 0; b.replaced = append(b.replaced, node) {
		children, err := b.children(ctx, node)
		if err != nil {
			return nil, err
		}
		for _, node = range children {
			if b.size+node.Size >= keep {
				break
			}
			b.open[node.Level] = append(b.open[node.Level], node)
			b.size += node.Size
		}
	}
	b.start = b.size
	return b, nil
}

// SharedStart reports whether the file longer has the chunks of shorter at its
// start, apart from the last, which it returns. It fetches a few indexes.
func SharedStart(ctx context.Context, source Source, shorter, longer Ref) (last Leaf, isShared bool, err error) {
	if shorter.IsZero() {
		return last, true, nil
	}
	a, err := resume(ctx, source, shorter, shorter.Size)
	if err != nil {
		return last, false, err
	}
	b, err := resume(ctx, source, longer, a.start+1)
	if err != nil {
		return last, false, err
	}
	return Leaf{a.replaced[len(a.replaced)-1], a.start}, slices.EqualFunc(a.open[:], b.open[:], slices.Equal), nil
}

var errTooLarge = errors.New("the file is too large")

func (b *builder) addLeaf(leaf Ref) error {
	if b.size += leaf.Size; b.size > MaxSize {
		return errTooLarge
	}
	b.add(leaf)
	return nil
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

// holes are, by level, the chunks that a long run of zeros consists of.
var holes = sync.OnceValue(func() []Ref {
	all := []Ref{LeafOf(zeros[:])}
	for all[len(all)-1].Size < MaxSize {
		var children []Ref
		for !endsIndex(children) {
			children = append(children, all[len(all)-1])
		}
		all = append(all, indexOf(children))
	}
	return all
})

func (r Ref) isHole() bool { return int(r.Level) < len(holes()) && r == holes()[r.Level] }
