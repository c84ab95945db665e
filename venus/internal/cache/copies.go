package cache

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// SetCopy replaces what is known of a file's copy. A blob that it no
// longer uses goes to the trash.
func (c *Cache) SetCopy(e *Entry, held Copy) {
	if old := e.Copy; old.Exists() && old.Blob != held.Blob {
		c.Discard(old.Blob, old.Bytes)
	}
	if old := e.Copy; held.Exists() && (old.Blob != held.Blob || !old.Unsent && old.Content != held.Content) {
		c.effects.Filled = append(c.effects.Filled, held.Blob)
	}
	c.moveCopy(e, held)
}

func (c *Cache) moveCopy(e *Entry, held Copy) {
	c.touch(e)
	c.account(e, -1)
	e.Copy = held
	c.account(e, +1)
}

// handOver moves a copy, and the memory of its uses, to the file that takes its place.
func (c *Cache) handOver(from, to *Entry) {
	held, standing := from.Copy, from.Standing
	standing.Hoard = to.Standing.Hoard
	c.moveCopy(from, Copy{})
	c.moveCopy(to, held)
	c.SetStanding(to, standing)
}

func (c *Cache) account(e *Entry, sign int64) {
	held := e.Copy
	if c.Totals.Bytes += sign * held.Bytes; held.Unsent {
		c.Totals.UnsentBytes += sign * held.Bytes
		c.Totals.UnsentSize += sign * held.Size
	}
}

// Supersede gives a file a new Node and no copy. Programs that have the old
// copy open keep it, under the old Node.
func (c *Cache) Supersede(e *Entry) {
	c.retire(e, e.View())
	c.setNode(e, Node(c.NextNumber()))
}

// Renumber gives a file a new Node, and leaves the old one to programs that see the
// file as last, with no copy.
func (c *Cache) Renumber(e *Entry, last tree.Object) {
	held := e.Copy
	c.moveCopy(e, Copy{})
	c.retire(e, last)
	c.setNode(e, Node(c.NextNumber()))
	c.moveCopy(e, held)
}

// retire takes an entry's Node and copy out of use. last is how the object
// looks to programs that still have it open.
func (c *Cache) retire(e *Entry, last tree.Object) {
	if e.Node == 0 {
		return
	}
	name := e.LastName
	if len(last.Links) > 0 {
		name = last.Links[0]
	}
	if !e.Base.Exists() {
		last.Links = nil
	}
	c.effects.Orphans = append(c.effects.Orphans, Orphan{Node: e.Node, Object: last, Copy: e.Copy, Name: name})
	c.SetCopy(e, Copy{})
	nodes.Delete(c.tx, e.Node.key())
	e.Node = 0
}

// Discard puts a blob in the trash: it is to be deleted, at the latest
// at the next start. Its bytes count until then.
func (c *Cache) Discard(blob uint64, bytes int64) {
	trash.Put(c.tx, kv.Number(blob), bytes)
	c.Totals.Bytes += bytes
	c.effects.Discarded = append(c.effects.Discarded, blob)
}

// Reserve puts a blob that is about to be filled in the trash, so that a
// crash does not leave it behind.
func (c *Cache) Reserve(blob uint64) { trash.Put(c.tx, kv.Number(blob), 0) }

// Untrash takes a blob out of the trash, to be used or because it is deleted.
func (c *Cache) Untrash(blob uint64) {
	if bytes, found := trash.Get(c.tx, kv.Number(blob)); found {
		trash.Delete(c.tx, kv.Number(blob))
		c.Totals.Bytes -= bytes
	}
}

// Trash returns the blobs in the trash.
func (c *Cache) Trash() (blobs []uint64) {
	for key := range trash.Scan(c.tx, nil, nil) {
		blobs = append(blobs, kv.NumberOf(key))
	}
	return blobs
}
