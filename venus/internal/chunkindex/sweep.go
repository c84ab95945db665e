package chunkindex

import (
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
)

// slack is how many chunks may be noted before a sweep, however small the blob.
const slack = 64

// noChunk is the chunk in whose place a blob's tally is kept, so that Forget drops that too.
var noChunk content.Ref

// tally says when a blob is due for a sweep. It is zero until the first.
type tally struct {
	// Kept counts the chunks that the blob had at the last sweep, and Size its bytes.
	Kept int64 `cbor:"1,keyasint,omitzero"`
	Size int64 `cbor:"2,keyasint,omitzero"`
	// Noted counts the chunks that have been noted since.
	Noted int64 `cbor:"3,keyasint,omitzero"`
}

// NoteScan is NoteManifest for a blob that may have had other chunks before. Afterwards
// the chunk index can serve a rescan from m's root.
//
// A rescan cannot tell which chunks have gone: one that it replaces may also lie in a
// part that it never looks at. So old rows stay until the blob has about twice the rows
// that it needs, and are then swept. Over time that costs as much as noting them did.
func NoteScan(tx *kv.Tx, number uint64, m *content.Manifest) {
	if m.IsWhole() {
		Forget(tx, number)
		if noted := NoteManifest(tx, number, m); noted > slack {
			note(tx, number, noChunk, place{Tally: tally{Kept: noted, Size: m.Root.Size}})
		}
		return
	}
	row, _ := places.Get(tx, kv.Key(keyOf(noChunk), kv.Number(number)))
	t := row.Tally
	t.Noted += NoteManifest(tx, number, m)
	if t.Noted > t.Kept+slack || m.Root.Size < t.Size/2 {
		t = tally{Kept: sweep(tx, number, m.Root), Size: m.Root.Size}
	}
	note(tx, number, noChunk, place{Tally: t})
}

// sweep leaves a blob with the rows of the version root, and returns how many those are.
func sweep(tx *kv.Tx, number uint64, root content.Ref) int64 {
	live := map[string]bool{}
	var mark func(node content.Leaf)
	mark = func(node content.Leaf) {
		if live[string(keyOf(node.Ref))] {
			return
		}
		live[string(keyOf(node.Ref))] = true
		own, isNoted := places.Get(tx, kv.Key(keyOf(node.Ref), kv.Number(number)))
		if node.Level == 0 {
			// A leaf that repeats may have been noted at an offset that has been overwritten since.
			if isNoted && own.Offset != node.Offset {
				NoteLeaf(tx, number, node)
			}
			return
		}
		if !isNoted {
			own.Index = adoptIndex(tx, number, node.Ref)
		}
		children, _ := content.Loose(node.Ref, own.Index).Children() // without the index, what it lists is dropped
		offset := node.Offset
		for _, child := range children {
			mark(content.Leaf{Ref: child, Offset: offset})
			offset += child.Size
		}
	}
	if !root.IsZero() {
		mark(content.Leaf{Ref: root})
	}
	for key := range contents.Scan(tx, kv.Number(number), nil) {
		if !live[string(key)] {
			erase(tx, number, key)
		}
	}
	return int64(len(live))
}

// adoptIndex notes for a blob an index that only others have, and returns its bytes, or nil.
func adoptIndex(tx *kv.Tx, number uint64, ref content.Ref) []byte {
	for _, at := range places.Scan(tx, keyOf(ref), nil) {
		if ref.Matches(at.Index) {
			NoteIndex(tx, number, ref, at.Index)
			return at.Index
		}
	}
	return nil
}
