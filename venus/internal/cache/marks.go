package cache

import (
	"iter"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// These tables say where to look after a crash.
const (
	writing kv.Table[Mark]   = 'w' // by Node: may hold writes that the log lacks
	doubts  kv.Table[uint64] = 'd' // at most one row
)

// Mark is on a file that programs may write. It says what the file is to be after a crash.
type Mark struct {
	// Previous is only in format 1, where a rewrite took the place of the file's copy at
	// once. It is the blob of the old version, which is in the trash.
	Previous uint64 `cbor:"1,keyasint,omitzero"`
	// Published is set once what the program has written counts, though it goes on.
	// After a loss of power the file stays as it is found.
	Published bool `cbor:"2,keyasint,omitzero"`
	// Draft is the blob, in the trash, in which a program is rewriting the file.
	Draft uint64 `cbor:"3,keyasint,omitzero"`
	// IsKept is set if that draft counts as finished when its programs lose their handles.
	IsKept bool `cbor:"4,keyasint,omitzero"`
	// IsNew is set while a program is making the file's first version, in its copy.
	IsNew bool `cbor:"5,keyasint,omitzero"`
	// HasFailed is set if a write to a draft of either kind has failed.
	HasFailed bool `cbor:"6,keyasint,omitzero"`
}

// Unmark takes a file's mark away.
func (c *Cache) Unmark(node Node) { writing.Delete(c.tx, node.key()) }

// SetMark marks a file.
func (c *Cache) SetMark(node Node, mark Mark) { writing.Put(c.tx, node.key(), mark) }

// Mark returns the mark of a file, if it has one.
func (c *Cache) Mark(node Node) (mark Mark, isMarked bool) { return writing.Get(c.tx, node.key()) }

// Writing returns the marked files.
func (c *Cache) Writing() (marked []Node) {
	for key := range writing.Scan(c.tx, nil, nil) {
		marked = append(marked, Node(kv.NumberOf(key)))
	}
	return marked
}

// Doubted returns the number up to which blobs may not hold their versions, or 0.
func (c *Cache) Doubted() uint64 {
	upTo, _ := doubts.Get(c.tx, nil)
	return upTo
}

// SetDoubted sets what Doubted returns.
func (c *Cache) SetDoubted(upTo uint64) { doubts.Put(c.tx, nil, upTo) }

// Copies yields the files that have copies, in order of ID, after the given one.
// Changes that the transaction has yet to flush are not seen.
func (c *Cache) Copies(after tree.ID) iter.Seq2[tree.ID, Copy] {
	return func(yield func(tree.ID, Copy) bool) {
		for _, e := range entries.Scan(c.tx, nil, append(after[:], 0)) {
			if e.Copy.Exists() && !yield(e.ID(), e.Copy) {
				return
			}
		}
	}
}

// SomeCopies is Copies for at most limit entries, with or without copies. It also returns
// the last entry that it has read, and how many.
func (c *Cache) SomeCopies(after tree.ID, limit int64) (files []tree.ID, last tree.ID, read int64) {
	for _, e := range entries.Scan(c.tx, nil, append(after[:], 0)) {
		if last = e.ID(); e.Copy.Exists() {
			files = append(files, last)
		}
		if read++; read == limit {
			break
		}
	}
	return files, last, read
}
