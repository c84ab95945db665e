package content

import (
	"errors"
	"fmt"
	"io"
	"sync"

	chunkers "github.com/PlakarKorp/go-cdc-chunkers"
	_ "github.com/PlakarKorp/go-cdc-chunkers/chunkers/fastcdc" // registers the algorithm
)

// These constants decide which Ref a file gets, so they are part of the format.
const (
	algorithm   = "fastcdc-v1.0.0"
	minChunk    = 16 << 10
	normalChunk = 64 << 10
	minChildren = 16
	maxChildren = 512
	// An index ends after a child whose hash has these bits clear.
	indexCutMask = 0x3f
)

// ErrChanged reports a file that no longer holds the bytes of its manifest.
var ErrChanged = errors.New("the file changed while it was being read")

// Manifest is the tree of chunks of one version of a file. It holds none of
// the file's bytes, only where they are.
type Manifest struct {
	Root    Ref
	offsets map[Ref]int64 // one place for each chunk of file bytes
	indexes map[Ref][]Ref
}

var scanBuffers = sync.Pool{New: func() any { return new([4 * MaxChunk]byte) }}

// Scan reads r to its end and returns its manifest.
func Scan(r io.Reader) (*Manifest, error) { return scanAfter(nil, r) }

// scanAfter returns the manifest of a file that starts with the chunks known
// and goes on with r.
func scanAfter(known []Ref, r io.Reader) (*Manifest, error) {
	buffer, _ := scanBuffers.Get().(*[4 * MaxChunk]byte)
	defer scanBuffers.Put(buffer)
	chunker, err := chunkers.NewChunkerBuffer(algorithm, &untilEOF{r: r},
		&chunkers.ChunkerOpts{MinSize: minChunk, NormalSize: normalChunk, MaxSize: MaxChunk}, buffer[:])
	if err != nil {
		return nil, err
	}
	m := &Manifest{offsets: map[Ref]int64{}, indexes: map[Ref][]Ref{}}
	var (
		row    []Ref
		offset int64
	)
	add := func(leaf Ref) {
		m.offsets[leaf] = offset
		row = append(row, leaf)
		offset += leaf.Size
	}
	for _, leaf := range known {
		add(leaf)
	}
	for err == nil {
		var plain []byte
		if plain, err = chunker.Next(); len(plain) > 0 {
			add(Ref{Hash: hash(0, plain), Size: int64(len(plain))})
		}
	}
	if !errors.Is(err, io.EOF) {
		return nil, err
	}
	for len(row) > 1 {
		row = m.index(row)
	}
	if len(row) == 1 {
		m.Root = row[0]
	}
	return m, nil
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

// index builds the row of chunks above row.
func (m *Manifest) index(row []Ref) (parents []Ref) {
	start, size := 0, int64(0)
	for i, child := range row {
		size += child.Size
		n := i + 1 - start
		if i == len(row)-1 || n == maxChildren || n >= minChildren && child.Hash[0]&indexCutMask == 0 {
			children := row[start : i+1]
			parent := Ref{Hash: hash(child.Level+1, encodeIndex(children)), Size: size, Level: child.Level + 1}
			m.indexes[parent] = children
			parents = append(parents, parent)
			start, size = i+1, 0
		}
	}
	return parents
}

// Has reports whether ref is a chunk of the file. A nil manifest has none.
func (m *Manifest) Has(ref Ref) bool {
	if m == nil {
		return false
	}
	_, isLeaf := m.offsets[ref]
	return isLeaf || m.indexes[ref] != nil
}

// Children returns the chunks that the index ref lists.
func (m *Manifest) Children(ref Ref) []Ref { return m.indexes[ref] }

// Read returns the bytes of the chunk ref, from file if they are file bytes.
// It fails with ErrChanged if file no longer has them.
func (m *Manifest) Read(file io.ReaderAt, ref Ref) ([]byte, error) {
	if ref.Level > 0 {
		return encodeIndex(m.indexes[ref]), nil
	}
	plain := make([]byte, ref.Size)
	n, err := file.ReadAt(plain, m.offsets[ref])
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("reading chunk %s: %w", ref.Hash, err)
	}
	if !ref.Matches(plain[:n]) {
		return nil, ErrChanged
	}
	return plain, nil
}
