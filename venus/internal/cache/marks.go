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

// Mark is on a file whose blob a program may write behind the log's back.
// It says what the file is to be after a loss of power.
type Mark struct {
	// Previous, which is in the trash, is the blob from before the program
	// emptied the file to write it anew. The file goes back to that.
	Previous uint64 `cbor:"1,keyasint,omitzero"`
	// Published is set once what the program has written counts, though it goes on.
	// The file stays as it is found.
	Published bool `cbor:"2,keyasint,omitzero"`
}

// SetWriting gives a file the zero Mark, or takes its mark away.
func (c *Cache) SetWriting(node Node, marked bool) {
	if marked {
		c.SetMark(node, Mark{})
	} else {
		writing.Delete(c.tx, node.key())
	}
}

// SetMark marks a file.
func (c *Cache) SetMark(node Node, mark Mark) { writing.Put(c.tx, node.key(), mark) }

// Mark returns the mark of a file.
func (c *Cache) Mark(node Node) Mark {
	mark, _ := writing.Get(c.tx, node.key())
	return mark
}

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
