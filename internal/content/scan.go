package content

import (
	"context"
	"errors"
	"io"
	"sync"

	chunkers "github.com/PlakarKorp/go-cdc-chunkers"
	_ "github.com/PlakarKorp/go-cdc-chunkers/chunkers/fastcdc" // registers the algorithm
	"golang.org/x/sys/unix"
)

// These constants decide which Ref a file gets, so they are part of the format.
const (
	algorithm   = "fastcdc-v1.0.0"
	minChunk    = 16 << 10
	normalChunk = 64 << 10
)

// Scan reads r to its end and returns its manifest.
func Scan(r io.Reader) (*Manifest, error) {
	b := newBuilder()
	if err := b.cut(r, func(Ref) bool { return true }); !errors.Is(err, io.EOF) {
		return nil, err
	}
	return b.finish(), nil
}

// ScanFile returns the manifest of data up to limit. It does not read holes, nor
// the version prefix that data is known to start with, whose indexes are in known.
//
// If ctx ends, its error comes with the manifest of the bytes so far, which can be
// the prefix of another call.
func ScanFile(ctx context.Context, data io.ReaderAt, limit int64, prefix Ref, known Source) (*Manifest, error) {
	b, err := resume(ctx, known, prefix, prefix.Size)
	if err != nil {
		return nil, err
	}
	return b.scan(ctx, data, limit)
}

func (b *builder) scan(ctx context.Context, data io.ReaderAt, limit int64) (*Manifest, error) {
	for ctx.Err() == nil {
		var holeEnd int64
		err := b.cut(io.NewSectionReader(data, b.size, limit-b.size), func(leaf Ref) bool {
			if leaf.isHole() {
				holeEnd = min(nextData(data, b.size), limit)
			}
			return holeEnd-b.size < 4*MaxChunk && ctx.Err() == nil
		})
		for err == nil && b.size+MaxChunk <= holeEnd {
			err = b.addLeaf(holes()[0])
		}
		if errors.Is(err, io.EOF) {
			return b.finish(), nil
		} else if err != nil {
			return nil, err
		}
	}
	return b.finish(), ctx.Err()
}

// nextData returns where the hole at offset ends, as far as data can tell.
func nextData(data io.ReaderAt, offset int64) int64 {
	file, isFile := data.(io.Seeker)
	if !isFile {
		return offset
	}
	size, err := file.Seek(0, io.SeekEnd) // first, since the file may grow
	if err != nil {
		return offset
	}
	switch next, err := file.Seek(offset, unix.SEEK_DATA); {
	case errors.Is(err, unix.ENXIO):
		return size
	case err != nil:
		return offset
	default:
		return next
	}
}

var scanBuffers = sync.Pool{New: func() any { return new([4 * MaxChunk]byte) }}

// cut adds the leaves of r for as long as more says so. At r's end it returns io.EOF.
func (b *builder) cut(r io.Reader, more func(added Ref) bool) error {
	buffer, _ := scanBuffers.Get().(*[4 * MaxChunk]byte)
	defer scanBuffers.Put(buffer)
	chunker, err := chunkers.NewChunkerBuffer(algorithm, &untilEOF{r: r},
		&chunkers.ChunkerOpts{MinSize: minChunk, NormalSize: normalChunk, MaxSize: MaxChunk}, buffer[:])
	for err == nil {
		var plain []byte
		if plain, err = chunker.Next(); len(plain) == 0 {
			continue
		}
		leaf := LeafOf(plain)
		if err := b.addLeaf(leaf); err != nil {
			return err
		}
		if !more(leaf) {
			return err
		}
	}
	return err
}

// untilEOF stays at the first end that it meets, although the file may grow.
type untilEOF struct {
	r   io.Reader
	err error
}

func (u *untilEOF) Read(p []byte) (n int, err error) {
	if u.err == nil {
		n, u.err = u.r.Read(p)
	}
	return n, u.err
}
