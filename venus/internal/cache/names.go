package cache

import (
	"iter"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// holders are the objects that have one name. A local state hides a base.
type holders struct {
	Base  tree.ID `cbor:"1,keyasint,omitzero"`
	Local tree.ID `cbor:"2,keyasint,omitzero"`
}

// FirstOffset is the least offset of an entry; those below are for "." and "..".
const FirstOffset = 3

// OffsetOf places a name in its directory. A listing can resume at an offset
// whatever has happened since, a restart included.
func OffsetOf(name string) uint64 { return max(xxhash.Sum64String(name)>>1, FirstOffset) }

func nameKey(link tree.Link) []byte {
	return kv.Key(link.Dir[:], kv.Number(OffsetOf(link.Name)), []byte(link.Name))
}

func (c *Cache) holdersOf(link tree.Link) holders {
	h, loaded := c.names[link]
	if !loaded {
		if c.names == nil {
			c.names = map[tree.Link]holders{}
		}
		h, _ = names.Get(c.tx, nameKey(link))
		c.names[link] = h
	}
	return h
}

func (c *Cache) setHolders(link tree.Link, h holders) {
	c.watch.name(c, link)
	old := c.holdersOf(link)
	if dir := c.Entry(link.Dir); dir != nil && old.Local.IsZero() != h.Local.IsZero() {
		c.touch(dir)
		if h.Local.IsZero() {
			dir.LocalNames = max(0, dir.LocalNames-1)
		} else {
			dir.LocalNames++
		}
	}
	if c.names[link] = h; h == (holders{}) {
		names.Delete(c.tx, nameKey(link))
	} else {
		names.Put(c.tx, nameKey(link), h)
	}
}

// Find returns the entry that programs see at link, or nil. Nil means that the
// name is free only if the directory is Listed.
func (c *Cache) Find(link tree.Link) *Entry { return c.shown(link, c.holdersOf(link)) }

// FindBase returns the entry that has the name link at Vice, as far as is known, or nil.
func (c *Cache) FindBase(link tree.Link) *Entry { return c.Entry(c.holdersOf(link).Base) }

func (c *Cache) shown(link tree.Link, h holders) *Entry {
	for _, id := range [...]tree.ID{h.Local, h.Base} {
		if e := c.Entry(id); e != nil && e.View().HasLink(link) {
			return e
		}
	}
	return nil
}

// Child is an entry of a directory.
type Child struct {
	Name   string
	Offset uint64
	*Entry
}

// Children yields the entries of dir whose offsets are above after.
func (c *Cache) Children(dir tree.ID, after uint64) iter.Seq[Child] {
	return func(yield func(Child) bool) {
		for key, h := range names.Scan(c.tx, dir[:], kv.Number(after+1)) {
			child := Child{Name: string(key[8:]), Offset: kv.NumberOf(key)}
			if child.Entry = c.shown(tree.Link{Dir: dir, Name: child.Name}, h); child.Entry != nil && !yield(child) {
				return
			}
		}
	}
}

// Lookup implements tree.Store.
func (c *Cache) Lookup(link tree.Link) tree.Object {
	if e := c.Find(link); e != nil {
		return e.View()
	}
	return tree.Object{}
}

// IsEmpty implements tree.Store, for a directory that is Listed.
func (c *Cache) IsEmpty(dir tree.ID) bool {
	for range c.Children(dir, 0) {
		return false
	}
	return true
}

// setLocal replaces an entry's local state; nil lets the base show. Where two
// local states have one name, the first keeps it.
func (c *Cache) setLocal(e *Entry, local *tree.Object) {
	c.touch(e)
	defer c.noteMove(e, e.View())
	var before, after []tree.Link
	if e.Local != nil {
		before = e.Local.Links
	}
	if local != nil {
		after = local.Links
	}
	for _, link := range after {
		if slices.Contains(before, link) {
			continue
		}
		if h := c.holdersOf(link); h.Local.IsZero() {
			c.setHolders(link, holders{Base: h.Base, Local: e.ID()})
		}
	}
	for _, link := range before {
		if slices.Contains(after, link) {
			continue
		}
		if h := c.holdersOf(link); h.Local == e.ID() {
			c.setHolders(link, holders{Base: h.Base})
		}
	}
	e.Local = local
}

// setBase replaces an entry's base. Bases arrive in any order, so two may have
// one name for a while; the later stamp is the later claim.
func (c *Cache) setBase(e *Entry, base tree.Object) {
	c.touch(e)
	defer c.noteMove(e, e.View())
	for _, link := range base.Links {
		h := c.holdersOf(link)
		if other := c.Entry(h.Base); other != e && (other == nil || other.Base.Stamp <= base.Stamp) {
			c.setHolders(link, holders{Base: e.ID(), Local: h.Local})
		}
	}
	for _, link := range e.Base.Links {
		if h := c.holdersOf(link); h.Base == e.ID() && !base.HasLink(link) {
			c.setHolders(link, holders{Local: h.Local})
		}
	}
	e.Base = base
}
