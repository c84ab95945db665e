package cache

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// SetCopy replaces what is known of a file's copy. A container that it no
// longer uses goes to the trash.
func (c *Cache) SetCopy(e *Entry, held Copy) {
	if old := e.Copy; old.Exists() && old.Container != held.Container {
		c.Discard(old.Container, old.Bytes)
	}
	if old := e.Copy; held.Exists() && (old.Container != held.Container || !old.Unsent && old.Content != held.Content) {
		c.effects.Filled = append(c.effects.Filled, held.Container)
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
	if !e.Base.Exists() {
		last.Links = nil
	}
	c.effects.Orphans = append(c.effects.Orphans, Orphan{Node: e.Node, Object: last, Copy: e.Copy})
	c.SetCopy(e, Copy{})
	nodes.Delete(c.tx, e.Node.key())
	e.Node = 0
}

// Discard puts a container in the trash: it is to be deleted, at the latest
// at the next start. Its bytes count until then.
func (c *Cache) Discard(container uint64, bytes int64) {
	trash.Put(c.tx, kv.Number(container), bytes)
	c.Totals.Bytes += bytes
	c.effects.Discarded = append(c.effects.Discarded, container)
}

// Reserve puts a container that is about to be filled in the trash, so that a
// crash does not leave it behind.
func (c *Cache) Reserve(container uint64) { trash.Put(c.tx, kv.Number(container), 0) }

// Untrash takes a container out of the trash, to be used or because it is deleted.
func (c *Cache) Untrash(container uint64) {
	if bytes, found := trash.Get(c.tx, kv.Number(container)); found {
		trash.Delete(c.tx, kv.Number(container))
		c.Totals.Bytes -= bytes
	}
}

// Trash returns the containers in the trash.
func (c *Cache) Trash() (containers []uint64) {
	for key := range trash.Scan(c.tx, nil, nil) {
		containers = append(containers, kv.NumberOf(key))
	}
	return containers
}
