// Package chunkindex says where in a volume's blobs each chunk lies, and keeps
// the indexes above those. So a node fetches no chunk that it has in any file,
// and can hand its chunks to its neighbours.
//
// Its rows are only hints. Programs change blobs at any time, and every
// chunk is checked against its hash as it is read.
package chunkindex

import (
	"context"
	"fmt"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
)

// The chunk index's tables. They share a scope with the cache's.
const (
	places   kv.Table[place]    = 'Y' // by chunk and blob
	contents kv.Table[struct{}] = 'Z' // by blob and chunk
)

// place is the offset of a chunk of file bytes, or else an index's bytes.
type place struct {
	Offset int64  `cbor:"1,keyasint,omitzero"`
	Index  []byte `cbor:"2,keyasint,omitempty"`
	// Tally is set in a blob's row for noChunk, and in no other.
	Tally tally `cbor:"3,keyasint,omitzero"`
}

// keyOf is short, since a collision only makes a wrong hint.
func keyOf(ref content.Ref) []byte { return ref.Hash[:12] }

// A commit may end between a chunk's two rows, so the one by which Forget finds
// the other comes first and goes last.
func note(tx *kv.Tx, number uint64, ref content.Ref, at place) {
	contents.Put(tx, kv.Key(kv.Number(number), keyOf(ref)), struct{}{})
	places.Put(tx, kv.Key(keyOf(ref), kv.Number(number)), at)
}

func erase(tx *kv.Tx, number uint64, key []byte) {
	places.Delete(tx, kv.Key(key, kv.Number(number)))
	contents.Delete(tx, kv.Key(kv.Number(number), key))
}

// NoteLeaf says that a blob has a chunk of file bytes.
func NoteLeaf(tx *kv.Tx, number uint64, leaf content.Leaf) {
	note(tx, number, leaf.Ref, place{Offset: leaf.Offset})
}

// NoteIndex keeps an index for as long as a blob lasts.
func NoteIndex(tx *kv.Tx, number uint64, ref content.Ref, plain []byte) {
	note(tx, number, ref, place{Index: plain})
}

// NoteManifest says that a blob has the chunks of m, and returns how many it has noted.
func NoteManifest(tx *kv.Tx, number uint64, m *content.Manifest) (noted int64) {
	for ref, plain := range m.Indexes() {
		NoteIndex(tx, number, ref, plain)
		noted++
	}
	for leaf := range m.Leaves() {
		NoteLeaf(tx, number, leaf)
		noted++
	}
	return noted
}

// Forget drops all that is known of a blob.
func Forget(tx *kv.Tx, number uint64) {
	for key := range contents.Scan(tx, kv.Number(number), nil) {
		erase(tx, number, key)
	}
}

// ChunkIndex reads the chunks of one volume. It is a content.Source.
type ChunkIndex struct {
	DB    *kv.DB
	Scope []byte
	Blobs blob.Dir
}

// Update changes the chunk index. It needs no lock, and may commit in several parts.
func (a ChunkIndex) Update(change func(*kv.Tx)) error {
	return a.DB.UpdateInParts(a.Scope, func(tx *kv.Tx) error {
		change(tx)
		return nil
	})
}

// Lists reports which of refs the blobs seem to have. It reads none of them.
func (a ChunkIndex) Lists(refs []content.Ref) ([]bool, error) {
	listed := make([]bool, len(refs))
	return listed, a.DB.View(a.Scope, func(tx *kv.Tx) error {
		for i, ref := range refs {
			for range places.Scan(tx, keyOf(ref), nil) {
				listed[i] = true
				break
			}
		}
		return nil
	})
}

// Find returns the chunks that refs name. Those that it lacks have no bytes.
func (a ChunkIndex) Find(refs []content.Ref) ([]content.Chunk, error) {
	r := reader{dir: a.Blobs}
	defer r.close()
	chunks := make([]content.Chunk, len(refs))
	return chunks, a.DB.View(a.Scope, func(tx *kv.Tx) error {
		for i, ref := range refs {
			chunks[i].Ref = ref
			for key, at := range places.Scan(tx, keyOf(ref), nil) {
				if plain := r.read(kv.NumberOf(key), ref, at); plain != nil {
					chunks[i] = content.Loose(ref, plain)
					break
				}
			}
		}
		return nil
	})
}

// Get implements content.Source.
func (a ChunkIndex) Get(_ context.Context, refs []content.Ref) ([]content.Chunk, error) {
	chunks, err := a.Find(refs)
	for _, chunk := range chunks {
		if err == nil && chunk.Packed == nil {
			err = fmt.Errorf("%w in the cache: %s", content.ErrMissing, chunk.Ref.Hash)
		}
	}
	return chunks, err
}

// reader keeps the last blob open.
type reader struct {
	dir    blob.Dir
	number uint64
	file   *blob.File
}

// read returns nil if the hint is wrong, or the blob cannot be read.
func (r *reader) read(number uint64, ref content.Ref, at place) []byte {
	if ref.Level > 0 {
		if !ref.Matches(at.Index) {
			return nil
		}
		return at.Index
	}
	if number != r.number {
		r.close()
		r.number = number
		r.file, _ = r.dir.Open(number)
	}
	if r.file == nil {
		return nil
	}
	plain, _ := content.Leaf{Ref: ref, Offset: at.Offset}.Read(r.file)
	return plain
}

func (r *reader) close() {
	if r.file != nil {
		_ = r.file.Close() // it was only read
	}
}
