package cache

import "github.com/kubecoda/kubecoda/internal/tree"

// NoteHandover says that programs are about to take over from a writer on another node, whose
// changes the cache has learnt. They must never get an older state, not even in an outage.
func (c *Cache) NoteHandover() { c.Totals.HandedOverAt = c.Totals.Stamp }

// PredatesHandover reports whether a file's copy was stale at the last handover already. Such a
// copy never serves. It stays since a download takes from it the chunks that are unchanged.
func (c *Cache) PredatesHandover(file *Entry) bool {
	return file != nil && file.IsStale() && c.Totals.HandedOverAt > 0 && file.Base.ChangedAt(tree.Contents) <= c.Totals.HandedOverAt
}
