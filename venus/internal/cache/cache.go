// Package cache holds what a node knows of one volume's objects.
//
// Each entry has a base, which is the object as Vice has it, and while the
// change log touches the object also a local state. Programs see the local
// state where there is one. Vice's changes only ever go into bases, whatever
// the log holds, so when the log has drained the node shows exactly what Vice has.
package cache

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// The cache's tables. They share a scope with the change log's.
const (
	totalRows kv.Table[Totals]        = 't' // one row
	nodes     kv.Table[tree.ID]       = 'i' // by Node
	names     kv.Table[holders]       = 'n' // by directory, hash of name, and name
	pins      kv.Table[changelog.Seq] = 'p' // by object: local states that no record holds
	trash     kv.Table[int64]         = 'x' // by blob: its bytes
	watched   kv.Table[struct{}]      = 'c' // by object: those that file callbacks must name
)

// entries are by object. A program's calls come back to the same few again and again.
var entries = kv.Memo[Entry]{Table: 'e'}

// Node is the kernel's number for an object, which programs do not see. It lasts
// across restarts and is never reused. It follows the open file: when an object
// turns into another, or a new version arrives while the old one is open, the
// numbers move as if by a rename.
type Node uint64

// RootNode is the Node of the top directory.
const RootNode Node = 1

func (n Node) key() []byte { return kv.Number(uint64(n)) }

// Entry is all that is known of one object. Change it only through a Cache.
type Entry struct {
	Node Node `cbor:"1,keyasint"`
	// Base does not exist if Vice lacks the object, but always has its ID.
	Base  tree.Object  `cbor:"2,keyasint"`
	Local *tree.Object `cbor:"3,keyasint,omitempty"`
	// LastName is the name that the object had when this node removed it.
	LastName tree.Link `cbor:"4,keyasint,omitzero"`
	// Listed is set once all of a directory's entries are known: as of ListedAt,
	// and from then on through Learn.
	Listed   bool   `cbor:"5,keyasint,omitzero"`
	ListedAt uint64 `cbor:"6,keyasint,omitzero"`
	// LocalNames counts the names in a directory that local states hold.
	LocalNames int  `cbor:"7,keyasint,omitzero"`
	Pinned     bool `cbor:"8,keyasint,omitzero"`
	// Copy is zero if the file's contents are not cached.
	Copy Copy `cbor:"9,keyasint,omitzero"`
	// Watched is set if file callbacks must name the object.
	Watched  bool              `cbor:"10,keyasint,omitzero"`
	Standing priority.Standing `cbor:"11,keyasint,omitzero"`
	Rules    Rules             `cbor:"12,keyasint,omitzero"`
	// Shed is how many entries a directory had when they last left the cache.
	Shed int64 `cbor:"13,keyasint,omitzero"`
	// Deferred are states of Vice's, newer than Base, that wait for the hoard's Switch.
	Deferred []tree.Object `cbor:"20,keyasint,omitempty"`
	// Upcoming are the marks that the object will have after the switch.
	Upcoming Marks `cbor:"21,keyasint,omitzero"`
	// ShadowOf is, for an entry that is no object of Vice's, the file whose next version it holds.
	ShadowOf tree.ID `cbor:"22,keyasint,omitzero"`
	// Shown are times that programs may have seen, where those of Base are earlier.
	Shown Times `cbor:"40,keyasint,omitzero"`
}

// Copy is a file's contents on the local disk.
type Copy struct {
	Blob uint64 `cbor:"1,keyasint"`
	// Content is the version that the blob holds or, if Unsent, started from. A file that is
	// being rewritten keeps it without a blob.
	Content content.Ref `cbor:"2,keyasint,omitzero"`
	Size    int64       `cbor:"3,keyasint,omitzero"`
	Mtime   int64       `cbor:"4,keyasint,omitzero"`
	// Bytes is the disk space that the blob takes.
	Bytes int64 `cbor:"5,keyasint,omitzero"`
	// Unsent is set while a store record refers to the blob.
	Unsent bool `cbor:"6,keyasint,omitzero"`
	// ReadStale is set once a program has opened the copy although it was stale.
	ReadStale bool `cbor:"7,keyasint,omitzero"`
	// Commit is the position of the last unsent entry that may change the rows of the database
	// whose main file this is, or 0. In a journal it stays, to say that this node has written it.
	Commit changelog.Seq `cbor:"10,keyasint,omitzero"`
	// Origin, if not nil, tells the bytes of an unsent blob that no program had changed when it was last logged.
	Origin *blob.Origin `cbor:"30,keyasint,omitempty"`
	// Proof, if not nil, shows whether the disk has an unsent blob as it was last logged.
	Proof *blob.Proof `cbor:"31,keyasint,omitempty"`
	// Stamp is when Vice got Content. It is set when the file moves on to another version.
	Stamp uint64 `cbor:"50,keyasint,omitzero"`
	// Access is set with Stamp, and is the last that the file had with Content.
	Access tree.Access `cbor:"51,keyasint,omitzero"`
	// Extends is set if a shadow's blob holds only what Content appends to this version.
	Extends content.Ref `cbor:"20,keyasint,omitzero"`
}

// Exists reports whether there is a blob.
func (c Copy) Exists() bool { return c.Blob != 0 }

// ID returns the object's ID.
func (e *Entry) ID() tree.ID { return e.Base.ID }

// View returns the object as programs see it.
func (e *Entry) View() tree.Object {
	if e.Local != nil {
		return *e.Local
	}
	return e.Shown.over(e.Base)
}

// Size returns the length of a file as it was last logged or learnt, and 0 if it has been removed.
func (e *Entry) Size() int64 {
	switch o := e.View(); {
	case !o.Exists():
		return 0
	case e.Copy.Unsent:
		return e.Copy.Size
	default:
		return o.Content.Size
	}
}

// growth is what the log adds to the file's length at Vice. e may be nil.
func (e *Entry) growth() int64 {
	if e == nil || e.Local == nil {
		return 0
	}
	return e.Size() - e.Base.Content.Size
}

// IsStale reports whether the file's copy is older than the file.
func (e *Entry) IsStale() bool {
	return e.Copy.Exists() && !e.Copy.Unsent && e.Copy.Content != e.View().Content
}

// Totals describe the whole cached volume.
type Totals struct {
	// Volume is the state that Vice last reported.
	Volume protocol.Volume `cbor:"1,keyasint"`
	// Stamp is the version up to which all of Vice's changes have been learnt.
	Stamp uint64 `cbor:"2,keyasint"`
	// LastNumber is the last Node or blob given out.
	LastNumber uint64 `cbor:"3,keyasint"`
	LastUsed   uint64 `cbor:"4,keyasint,omitzero"`
	// Bytes is the disk space of all blobs, and UnsentBytes of the unsent ones.
	Bytes       int64 `cbor:"5,keyasint,omitzero"`
	UnsentBytes int64 `cbor:"6,keyasint,omitzero"`
	// UnsentSize adds up the lengths of the unsent files.
	UnsentSize int64 `cbor:"7,keyasint,omitzero"`
	// Watched counts the entries that are.
	Watched int   `cbor:"8,keyasint,omitzero"`
	Objects int64 `cbor:"9,keyasint,omitzero"`
	// IsHoarding is set while the hoard has entries.
	IsHoarding bool  `cbor:"10,keyasint,omitzero"`
	Wants      int64 `cbor:"11,keyasint,omitzero"`
	// The queue of suspects has the positions from FirstSuspect up to NextSuspect.
	FirstSuspect uint64 `cbor:"12,keyasint,omitzero"`
	NextSuspect  uint64 `cbor:"13,keyasint,omitzero"`
	// Lacked counts the recorded misses.
	Lacked int `cbor:"14,keyasint,omitzero"`
	// CaughtUp is the last Stamp that was the volume's own. At any other, a listing can lack
	// an entry whose object has changed again since, and so is on a later page of changes.
	CaughtUp uint64 `cbor:"15,keyasint,omitzero"`
	// Growth is what the log adds to the volume's bytes, on balance.
	Growth int64 `cbor:"16,keyasint,omitzero"`
	// Format is the format of the cache that the volume's rows are in. Format 1 left it out.
	Format int `cbor:"17,keyasint,omitzero"`
	// Staged is where the last page of changes ended, if those wait for further pages.
	Staged uint64 `cbor:"20,keyasint,omitzero"`
	Switch Switch `cbor:"21,keyasint,omitzero"`
	// HandedOverAt is the Stamp at which the node last took over a claim, or 0.
	HandedOverAt uint64 `cbor:"22,keyasint,omitzero"`
	// HoardedBytes adds up the Holding. It follows from the shelves, and is not stored.
	HoardedBytes int64 `cbor:"-"`

	Fork Fork `cbor:"50,keyasint,omitzero"`
	// Removals counts the bases that have been removed.
	Removals uint64 `cbor:"51,keyasint,omitzero"`
}

// Cache is a cached volume and its log within one transaction. It implements
// tree.Store. Flush must end a transaction that writes.
type Cache struct {
	// Log is for reading and for the outbox; updates go through Perform.
	Log    *changelog.Log
	Totals Totals
	// Databases must be set before a file that has a copy is changed.
	Databases Databases

	tx      *kv.Tx
	usage   func(Node) Usage
	entries map[tree.ID]*Entry    // nil for an unknown object
	dirty   map[tree.ID]footprint // as before the first change
	names   map[tree.Link]holders

	loose   []tree.ID // local states that may no longer be needed
	watch   *watch
	effects Effects
	// wasHoarded holds, during a switch, the changed entries and whether they had a hoard priority.
	wasHoarded map[tree.ID]bool
}

// Usage is what programs are doing with a file.
type Usage int

// The usages.
const (
	Unused Usage = iota
	Read
	// Written means that a program may write it at any moment.
	Written
)

// Open returns the cache in tx's scope.
func Open(tx *kv.Tx, totals Totals, claims changelog.Claims, usage func(Node) Usage) *Cache {
	return &Cache{Log: changelog.Open(tx, claims), Totals: totals, tx: tx, usage: usage, entries: map[tree.ID]*Entry{}}
}

// ReadTotals returns the totals that the last Flush wrote, to hand to Open.
func ReadTotals(tx *kv.Tx) (Totals, bool) {
	totals, found := totalRows.Get(tx, nil)
	totals.HoardedBytes = readHolding(tx).From(0)
	return totals, found
}

// Init writes a cache that holds a volume's top directory.
func Init(tx *kv.Tx, volume protocol.Volume, root protocol.Listing) {
	c := Open(tx, Totals{Stamp: root.Stamp, Format: Format}, nil, func(Node) Usage { return Unused })
	c.setState(volume)
	c.Install(root)
	c.Flush()
}

// Tx returns the transaction, for the tables of other packages.
func (c *Cache) Tx() *kv.Tx { return c.tx }

// Entry returns the entry of an object, or nil.
func (c *Cache) Entry(id tree.ID) *Entry {
	e, loaded := c.entries[id]
	if !loaded && !id.IsZero() {
		if row, found := entries.Get(c.tx, id[:]); found {
			e = &row
		}
		c.entries[id] = e
	}
	return e
}

// ByNode returns the entry that has the number node, or nil.
func (c *Cache) ByNode(node Node) *Entry {
	id, _ := nodes.Get(c.tx, node.key())
	return c.Entry(id)
}

// Object implements tree.Objects.
func (c *Cache) Object(id tree.ID) tree.Object {
	if e := c.Entry(id); e != nil {
		return e.View()
	}
	return tree.Object{}
}

// NextNumber returns a number that no Node or blob has had.
func (c *Cache) NextNumber() uint64 {
	c.Totals.LastNumber++
	return c.Totals.LastNumber
}

// obtain returns the entry of an object, which it makes if there is none.
func (c *Cache) obtain(id tree.ID) *Entry {
	e := c.Entry(id)
	if e == nil {
		e = &Entry{Base: tree.Object{ID: id}}
		c.entries[id] = e
		c.setNode(e, Node(c.NextNumber()))
	}
	return e
}

// touch must precede every change to an entry.
func (c *Cache) touch(e *Entry) {
	c.watch.entry(c, e)
	if c.dirty == nil {
		c.dirty = map[tree.ID]footprint{}
	}
	if _, isDirty := c.dirty[e.ID()]; !isDirty {
		c.dirty[e.ID()] = footprintOf(e)
	}
}

func (c *Cache) setNode(e *Entry, node Node) {
	c.touch(e)
	e.Node = node
	nodes.Put(c.tx, node.key(), e.ID())
}

// Flush writes the transaction's changes, and returns what else must follow
// from them once they are committed.
func (c *Cache) Flush() Effects {
	c.Index()
	totalRows.Put(c.tx, nil, c.Totals)
	c.watch.report(c, &c.effects)
	return c.effects
}

// Index writes the entries that have changed so far, and brings the tables that follow
// them up to date.
func (c *Cache) Index() {
	c.loose = append(c.loose, c.Log.Flush()...)
	c.expediteSettled(c.loose)
	slices.SortFunc(c.loose, tree.ID.Compare)
	for _, id := range c.loose {
		c.release(c.Entry(id))
	}
	c.reviewDatabases()
	changed := slices.SortedFunc(maps.Keys(c.dirty), tree.ID.Compare)
	for _, id := range changed {
		e := c.entries[id]
		if c.reviewWatched(e); e.Local == nil && !e.Base.Exists() {
			c.retire(e, e.Base)
			entries.Delete(c.tx, id[:])
			c.entries[id] = nil
		} else {
			entries.Put(c.tx, id[:], *e)
		}
	}
	c.reindex(changed)
	c.loose, c.dirty = nil, nil
}
