package content

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"iter"
	"sync"
)

// Leaf is a chunk of file bytes at its place in a file.
type Leaf struct {
	Ref
	Offset int64
}

func (l Leaf) end() int64 { return l.Offset + l.Size }

// Leaves returns in order the chunks of the file root that have any of the length
// bytes at offset. It fetches only the indexes above those. Long runs of zeros
// are left out, and cost nothing.
func Leaves(ctx context.Context, source Source, root Ref, offset, length int64) ([]Leaf, error) {
	wanted := func(node Leaf) bool {
		return node.Offset < offset+length && offset < node.Offset+node.Size && !node.isHole()
	}
	row := []Leaf{{Ref: root}}
	if !wanted(row[0]) {
		return nil, nil
	}
	for range root.Level {
		children, err := childrenOf(ctx, source, row)
		if err != nil {
			return nil, err
		}
		var below []Leaf
		for _, node := range row {
			for _, child := range placed(children[node.Ref], node.Offset) {
				if wanted(child) {
					below = append(below, child)
				}
			}
			if int64(len(below)) > min(length, root.Size)/minChunk+2 {
				return nil, fmt.Errorf("%w %s: too many chunks for %d bytes", ErrCorrupt, root.Hash, root.Size)
			}
		}
		row = below
	}
	return row, nil
}

// childrenOf returns what each of some indexes lists.
func childrenOf(ctx context.Context, source Source, indexes []Leaf) (map[Ref][]Ref, error) {
	var (
		mu       sync.Mutex
		children = map[Ref][]Ref{}
	)
	err := Fetch(ctx, source, distinct(indexes), func(ref Ref, plain []byte) (err error) {
		mu.Lock()
		defer mu.Unlock()
		children[ref], err = decodeIndex(ref, plain)
		return err
	})
	return children, err
}

// Stretches yields the Leaves from one offset up to another, a few thousand at a
// time, so that a file of any size takes little memory. An error comes last.
func Stretches(ctx context.Context, source Source, root Ref, from, to int64) iter.Seq2[[]Leaf, error] {
	const shortest, longest = 256 << 20, 8 << 30
	return func(yield func([]Leaf, error) bool) {
		for at, step := from, int64(shortest); at < to; {
			leaves, err := Leaves(ctx, source, root, at, min(step, to-at))
			if at += step; err == nil && len(leaves) == 0 {
				step = min(2*step, longest) // a hole
				continue
			}
			if err == nil {
				last := leaves[len(leaves)-1]
				at, step = max(at, last.Offset+last.Size), shortest
			}
			if !yield(leaves, err) || err != nil {
				return
			}
		}
	}
}

// placed lays refs end to end from offset on.
func placed(refs []Ref, offset int64) []Leaf {
	nodes := make([]Leaf, len(refs))
	for i, ref := range refs {
		nodes[i] = Leaf{ref, offset}
		offset += ref.Size
	}
	return nodes
}

func distinct(nodes []Leaf) (refs []Ref) {
	met := make(map[Ref]bool, len(nodes))
	for _, node := range nodes {
		if !met[node.Ref] {
			refs, met[node.Ref] = append(refs, node.Ref), true
		}
	}
	return refs
}

// FetchLeaves is Fetch for chunks that may repeat. Each travels once.
func FetchLeaves(ctx context.Context, source Source, leaves []Leaf, use func(leaf Leaf, plain []byte) error) error {
	offsets := make(map[Ref][]int64, len(leaves))
	for _, leaf := range leaves {
		offsets[leaf.Ref] = append(offsets[leaf.Ref], leaf.Offset)
	}
	return Fetch(ctx, source, distinct(leaves), func(ref Ref, plain []byte) error {
		for _, offset := range offsets[ref] {
			if err := use(Leaf{ref, offset}, plain); err != nil {
				return err
			}
		}
		return nil
	})
}

// Download writes the file root to out, as WriteSparse does.
func Download(ctx context.Context, source Source, root Ref, out io.WriterAt) error {
	return DownloadRanges(ctx, source, root, []Range{{0, root.Size}}, out)
}

// DownloadRanges is Download for the chunks that have any byte of ranges. Short ranges share round trips.
func DownloadRanges(ctx context.Context, source Source, root Ref, ranges []Range, out io.WriterAt) error {
	var due []Leaf
	fetch := func() error {
		return FetchLeaves(ctx, source, due, func(leaf Leaf, plain []byte) error { return WriteSparse(out, plain, leaf.Offset) })
	}
	for _, r := range ranges {
		for leaves, err := range Stretches(ctx, source, root, r.From, r.To) {
			if due = append(due, leaves...); err == nil && len(due) >= MaxCallChunks {
				err, due = fetch(), nil
			}
			if err != nil {
				return err
			}
		}
	}
	return fetch()
}

// blockSize is the smallest hole that disks have.
const blockSize = 4096

var zeros [MaxChunk]byte

// WriteSparse writes plain to a part of out that reads as zeros. It skips the
// blocks of zeros, so a sparse file stays sparse. The caller must set the length.
func WriteSparse(out io.WriterAt, plain []byte, offset int64) error {
	start := 0 // of the bytes that are yet to be written
	for at := 0; at <= len(plain); {
		end := min(len(plain), at+blockSize-int((offset+int64(at))%blockSize))
		if bytes.Equal(plain[at:end], zeros[:end-at]) {
			if start < at {
				if _, err := out.WriteAt(plain[start:at], offset+int64(start)); err != nil {
					return err
				}
			}
			start = end
		}
		at = max(end, at+1)
	}
	return nil
}
