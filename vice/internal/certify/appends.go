package certify

import (
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
)

// mergeAppends adds the lines of a store that only appends to a file that others have only
// appended to, as one disk would have. A resolver rule for the file goes before that.
func (c *certifier) mergeAppends(file tree.Object, r tree.Record) (ok bool) {
	if _, hasRule := c.v.State().Settings.RuleFor(tree.Path(c.v, file.Links[0])); hasRule {
		return false
	}
	merged, ok := c.contents.Merge(merge.Lines, merge.Versions{Base: r.Seen.Content, Server: file.Content, Local: r.Content, Appended: file.Appended})
	if !ok {
		return false
	}
	c.Rewrite(file, merged, r.ID, r.Time)
	now := c.v.Object(file.ID)
	now.Appended = file.Appended + merged.Size - file.Content.Size
	c.v.Put(now)
	return true
}

// mergeNewLog is mergeAppends for two files that nodes have created at one name, as `>>` does.
// r has made the kept one, whose first line may be yet to come.
func (c *certifier) mergeNewLog(r tree.Record, kept, other tree.Object) (ok bool) {
	isLog := r.Op == tree.OpCreate && kept.Kind == tree.File && kept.Appended == kept.Content.Size
	// One user's lines must not land in another's file, nor where more users can read them.
	if !isLog || kept.Traits != other.Traits || len(other.Links) > 1 {
		return false
	}
	return c.mergeAppends(other, tree.Record{ID: r.ID, Time: kept.Mtime, Content: kept.Content})
}
