package openfile

import (
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// IsAsLogged reports whether nothing can have changed the blob of node since it was last logged or fetched.
func (t *Table) IsAsLogged(node cache.Node) bool {
	f := t.files[node]
	return f == nil || !f.isIndex && !f.isUnseen && f.state() == logged
}

// WhileStill runs use while no program writes node. It fails with content.ErrChanged if a
// program can write the file where Venus cannot see.
func (t *Table) WhileStill(node cache.Node, use func() error) error {
	f := t.files[node]
	if f == nil {
		return use()
	}
	if f.isUnseen {
		return content.ErrChanged
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	return use()
}
