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

// ScanFile is Rescan for a file that has only grown since the version prefix. It
// reads data to its end, but not beyond limit.
func ScanFile(ctx context.Context, data io.ReaderAt, limit int64, prefix Ref, known Source) (*Manifest, error) {
	return Rescan(ctx, data, limit, prefix, nil, known)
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

// untilEOF stays at the first end that it meets, although the file may grow. It reads
// little at a time, since what the chunker reads ahead is wasted if the scan skips it.
type untilEOF struct {
	r   io.Reader
	err error
}

func (u *untilEOF) Read(p []byte) (n int, err error) {
	if u.err == nil {
		n, u.err = u.r.Read(p[:min(len(p), normalChunk)])
	}
	return n, u.err
}
