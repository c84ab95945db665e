package cache

import "slices"

// Format is the version of the cache's format that this package writes.
const Format = 2

// Migrate brings the rows of a volume in format 1 up to date. It must come before any other
// change. hasRebooted says whether the machine may have lost writes since they were written.
//
// The log stays as it is. It has no marks for the ends of epochs, so it is sent as one.
func (c *Cache) Migrate(hasRebooted bool, bytesOf func(blob uint64) (bytes int64, exists bool)) {
	c.Totals.Format = Format
	for id := range c.Log.Objects() {
		c.Totals.Growth += c.Entry(id).growth()
		c.noteCommit(c.Entry(id), c.Log.LastOf(id))
	}
	frozen, _ := c.Log.Frozen()
	for _, node := range c.Writing() {
		mark, _ := c.Mark(node)
		e := c.ByNode(node)
		if e == nil {
			c.SetMark(node, Mark{})
			continue
		}
		ledger := c.Log.Ledger(e.ID())
		isUnsentAndEmpty := ledger.Create != 0 && ledger.Namings == 1 && ledger.Store == 0 && !slices.Contains(frozen.Seqs, ledger.Create)
		migrated := Mark{Published: mark.Published, IsNew: isUnsentAndEmpty && !mark.Published}
		if bytes, exists := bytesOf(mark.Previous); exists {
			// Its program wrote with passthrough, and may have finished while no Venus ran.
			migrated = Mark{Draft: e.Copy.Blob, IsKept: !hasRebooted}
			held := e.Copy
			held.Blob, held.Bytes = mark.Previous, bytes
			c.Untrash(held.Blob)
			c.SetCopy(e, held)
			c.Untrash(migrated.Draft)
			c.Reserve(migrated.Draft)
		}
		c.SetMark(node, migrated)
	}
}
