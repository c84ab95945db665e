package content

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
)

// Reader reads a file from its chunks, at any offset.
type Reader struct {
	ctx    context.Context
	source *recent
	root   Ref

	mu          sync.Mutex
	window      []byte // the bytes fetched last
	windowStart int64
}

// Open returns a Reader of the file root. It fetches only the indexes that reads
// need, and these fail once ctx has ended.
func Open(ctx context.Context, source Source, root Ref) (*Reader, error) {
	r := &Reader{ctx: ctx, source: &recent{Source: source}, root: root}
	if root.Level > 0 {
		if _, err := r.source.Get(ctx, []Ref{root}); err != nil {
			return nil, err
		}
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
	return io.NewSectionReader(r, offset, r.root.Size-offset)
}

// ReadAt implements io.ReaderAt.
func (r *Reader) ReadAt(p []byte, offset int64) (n int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for n < len(p) && err == nil {
		switch at := offset + int64(n); {
		case at >= r.root.Size:
			err = io.EOF
		case at >= r.windowStart && at < r.windowStart+int64(len(r.window)):
			n += copy(p[n:], r.window[at-r.windowStart:])
		default:
			err = r.moveWindow(at)
		}
	}
	return n, err
}

// windowSize is what one call can hold, wherever the cuts are.
const windowSize = MaxCallBytes - 2*MaxChunk

func (r *Reader) moveWindow(offset int64) error {
	buffer := r.window[:0]
	r.window = buffer
	window, start, err := fetchWindow(r.ctx, r.source, r.root, offset, windowSize, buffer)
	if err == nil {
		r.window, r.windowStart = window, start
	}
	return err
}

// ReadWindow returns the bytes of the file root from offset on: length of them if it has so many,
// and then up to the end of a chunk. It makes several calls at a time.
func ReadWindow(ctx context.Context, source Source, root Ref, offset, length int64) ([]byte, error) {
	window, start, err := fetchWindow(ctx, source, root, offset, length, nil)
	if err != nil {
		return nil, err
	}
	return window[offset-start:], nil
}

// fetchWindow returns the whole chunks that hold length bytes at offset, and where they start. It uses buffer's memory.
func fetchWindow(ctx context.Context, source Source, root Ref, offset, length int64, buffer []byte) (window []byte, start int64, _ error) {
	start, end := offset, min(offset+length, root.Size)
	leaves, err := Leaves(ctx, source, root, start, end-start)
	if err != nil {
		return nil, 0, err
	}
	if len(leaves) > 0 {
		start, end = min(start, leaves[0].Offset), max(end, leaves[len(leaves)-1].end())
	}
	window = slices.Grow(buffer, int(end-start))[:end-start]
	clear(window)
	return window, start, FetchLeaves(ctx, source, leaves, func(leaf Leaf, plain []byte) error {
		copy(window[leaf.Offset-start:], plain)
		return nil
	})
}

// Splice returns the file that has the first keep bytes of r and then tail. It
// reads the tail and little more, however much is kept.
func (r *Reader) Splice(keep int64, tail ...*io.SectionReader) (File, error) {
	if keep > r.root.Size {
		return File{}, fmt.Errorf("a file of %d bytes has no first %d", r.root.Size, keep)
	}
	data := append(joined{io.NewSectionReader(r, 0, keep)}, tail...)
	manifest, err := Rescan(r.ctx, data, MaxSize, r.root, []Range{{keep, MaxSize}}, r.source)
	return File{Manifest: manifest, Data: data}, err
}

// recent is a Source that remembers the last indexes of each level.
type recent struct {
	Source

	mu      sync.Mutex
	indexes [MaxLevel + 1][]Chunk
}

func (r *recent) Pace(sending bool) Pace { return PaceOf(r.Source, sending) }

func (r *recent) Get(ctx context.Context, refs []Ref) ([]Chunk, error) {
	level := refs[0].Level
	if level == 0 || level > MaxLevel {
		return r.Source.Get(ctx, refs)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var chunks []Chunk
	for _, ref := range refs {
		if i := slices.IndexFunc(r.indexes[level], func(c Chunk) bool { return c.Ref == ref }); i >= 0 {
			chunks = append(chunks, r.indexes[level][i])
		}
	}
	if len(chunks) == len(refs) {
		return chunks, nil
	}
	chunks, err := r.Source.Get(ctx, refs)
	if err == nil {
		r.indexes[level] = chunks
	}
	return chunks, err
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
