package cache

import (
	"iter"

	"github.com/kubecoda/kubecoda/internal/kv"
)

// Nodes yields the Node of every entry.
func (c *Cache) Nodes() iter.Seq[Node] {
	return func(yield func(Node) bool) {
		for key := range nodes.Scan(c.tx, nil, nil) {
			if !yield(Node(kv.NumberOf(key))) {
				return
			}
		}
	}
}
