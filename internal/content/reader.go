package content

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
)

// Reader reads a file from its chunks, at any offset.
type Reader struct {
	ctx    context.Context
	source Source
	size   int64
	leaves []Ref
	starts []int64 // where each leaf starts in the file

	mu          sync.Mutex
	window      []byte // the bytes fetched last
	windowStart int64
}

// Open returns a Reader of the file root. Reads fail once ctx has ended.
func Open(ctx context.Context, source Source, root Ref) (*Reader, error) {
	leaves, err := leavesOf(ctx, source, root, nil)
	if err != nil {
		return nil, err
	}
	r := &Reader{ctx: ctx, source: source, leaves: leaves, starts: make([]int64, len(leaves))}
	for i, leaf := range leaves {
		r.starts[i] = r.size
		r.size += leaf.Size
	}
	return r, nil
}

// ReadAll returns the bytes of the file root.
func ReadAll(ctx context.Context, source Source, root Ref) ([]byte, error) {
	r, err := Open(ctx, source, root)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r.From(0))
}

// From returns the file from offset to its end.
func (r *Reader) From(offset int64) *io.SectionReader {
	return io.NewSectionReader(r, offset, r.size-offset)
}

// ReadAt implements io.ReaderAt.
func (r *Reader) ReadAt(p []byte, offset int64) (n int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for n < len(p) && err == nil {
		switch at := offset + int64(n); {
		case at >= r.size:
			err = io.EOF
		case at >= r.windowStart && at < r.windowStart+int64(len(r.window)):
			n += copy(p[n:], r.window[at-r.windowStart:])
		default:
			err = r.moveWindow(at)
		}
	}
	return n, err
}

// leafAt returns the index of the leaf that holds the byte at offset.
func (r *Reader) leafAt(offset int64) int {
	after, _ := slices.BinarySearch(r.starts, offset+1)
	return after - 1
}

func (r *Reader) moveWindow(offset int64) error {
	first := r.leafAt(offset)
	r.window, r.windowStart = r.window[:0], r.starts[first]
	run := r.leaves[first:min(first+MaxCallBytes/MaxChunk, len(r.leaves))]
	return get(r.ctx, r.source, run, func(_ Ref, plain []byte) error {
		r.window = append(r.window, plain...)
		return nil
	})
}

// Splice returns the file that has the first keep bytes of r and then tail. It
// reads the tail and little more, however much is kept.
func (r *Reader) Splice(keep int64, tail ...*io.SectionReader) (File, error) {
	data := append(joined{io.NewSectionReader(r, 0, keep)}, tail...)
	var (
		known  []Ref
		resume int64
	)
	// A cut depends on the byte after it, so the leaf with the last kept byte is cut anew.
	if keep > 0 {
		last := r.leafAt(keep - 1)
		known, resume = r.leaves[:last], r.starts[last]
	}
	manifest, err := scanAfter(known, io.NewSectionReader(data, resume, MaxSize))
	return File{Manifest: manifest, Data: data}, err
}

// joined reads its parts as one.
type joined []*io.SectionReader

func (j joined) ReadAt(p []byte, offset int64) (n int, err error) {
	for _, part := range j {
		if offset < part.Size() {
			m, err := part.ReadAt(p[n:], offset)
			if n += m; err != nil && !errors.Is(err, io.EOF) {
				return n, err
			}
			if n == len(p) {
				return n, nil
			}
		}
		offset = max(0, offset-part.Size())
	}
	return n, io.EOF
}
