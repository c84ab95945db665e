package cache

import (
	"encoding/binary"
	"iter"
	"math"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Package hoard marks the entries that are hoarded. These tables follow the marks
// and the entries in every transaction, so that nobody has to search the cache for
// what is missing, or to count.
const (
	wants        kv.Table[tree.ID]         = 'Q' // by Want
	tallies      kv.Table[hoardspec.Tally] = 'T' // by Rules
	suspects     kv.Table[Suspect]         = 'U' // by position
	hoardedLinks kv.Table[struct{}]        = 'S' // by object: the symlinks that have Rules
)

// Rules is a set of hoard entries, by their numbers.
type Rules string

// RulesOf returns the set of numbers, which must be sorted.
func RulesOf(numbers []uint32) Rules {
	var packed []byte
	for _, n := range numbers {
		packed = binary.BigEndian.AppendUint32(packed, n)
	}
	return Rules(packed)
}

// All yields the numbers in the set.
func (r Rules) All() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for rest := []byte(r); len(rest) > 0; rest = rest[4:] {
			if !yield(binary.BigEndian.Uint32(rest)) {
				return
			}
		}
	}
}

// SetRules says which hoard entries take an object in, and its hoard priority. A
// directory on the way to a hoarded path has a priority but no rules.
func (c *Cache) SetRules(e *Entry, rules Rules, priority int) {
	priority = max(priority, e.Upcoming.Priority)
	if e.Rules != rules || e.Standing.Hoard != priority {
		c.touch(e)
		e.Rules, e.Standing.Hoard = rules, priority
	}
}

// Want is a hoarded directory that is not listed, or a hoarded file whose current
// version is not cached. Wants are in order: directories first, then the highest
// priority, then the smallest.
type Want struct {
	IsFile   bool
	Priority int
	// Cost is the disk space that a file will take, or the number of entries that a
	// directory had when they were shed.
	Cost int64
	Node Node
}

// CostOf returns the disk space that a copy of the given size takes.
func CostOf(size int64) int64 {
	const block = 4096
	return (size + block - 1) / block * block
}

func wantOf(e *Entry) Want {
	switch o := e.View(); {
	case e.Standing.Hoard == 0 || !o.Exists():
	case o.Kind == tree.Dir && !e.Listed:
		return Want{Priority: e.Standing.Hoard, Cost: e.Shed, Node: e.Node}
	case o.Kind == tree.File && !e.IsCached():
		return Want{IsFile: true, Priority: e.Standing.Hoard, Cost: CostOf(o.Content.Size), Node: e.Node}
	}
	return Want{}
}

// IsWanted reports whether there is a Want for the object.
func (e *Entry) IsWanted() bool { return wantOf(e) != Want{} }

// IsCached reports whether a file's current version can be opened with no server.
func (e *Entry) IsCached() bool { return e.Copy.Exists() && !e.IsStale() || e.View().Content.IsZero() }

func (w Want) key() []byte {
	kind := []byte{0}
	if w.IsFile {
		kind[0] = 1
	}
	return kv.Key(binary.BigEndian.AppendUint16(kind, uint16(math.MaxUint16-w.Priority)), kv.Number(uint64(w.Cost)), w.Node.key())
}

// Wants yields the wants from the given one on, with their objects.
func (c *Cache) Wants(from Want) iter.Seq2[Want, tree.ID] {
	return func(yield func(Want, tree.ID) bool) {
		if c.Totals.Wants == 0 {
			return
		}
		for key, id := range wants.Scan(c.tx, nil, from.key()) {
			want := Want{
				IsFile: key[0] == 1, Priority: math.MaxUint16 - int(binary.BigEndian.Uint16(key[1:])),
				Cost: int64(kv.NumberOf(key[3:])), Node: Node(kv.NumberOf(key[11:])),
			}
			if !yield(want, id) {
				return
			}
		}
	}
}

func tallyOf(e *Entry) (t hoardspec.Tally) {
	switch o := e.View(); {
	case e.Rules == "" || !o.Exists():
	case o.Kind == tree.Dir && !e.Listed:
		t.UnlistedDirs = 1
	case o.Kind == tree.File:
		if t.WantedFiles, t.WantedBytes = 1, o.Content.Size; e.Copy.Unsent {
			t.WantedBytes = e.Copy.Size
		}
		if e.IsCached() {
			t.CachedFiles, t.CachedBytes = 1, t.WantedBytes
		}
	}
	return t
}

// Tallies yields the totals of the objects that have each set of rules. It does not
// see the changes of its own transaction.
func (c *Cache) Tallies() iter.Seq2[Rules, hoardspec.Tally] {
	return func(yield func(Rules, hoardspec.Tally) bool) {
		for key, tally := range tallies.Scan(c.tx, nil, nil) {
			if !yield(Rules(key), tally) {
				return
			}
		}
	}
}

// HoardedLinks returns the symlinks that have rules.
func (c *Cache) HoardedLinks() (links []tree.ID) {
	for key := range hoardedLinks.Scan(c.tx, nil, nil) {
		links = append(links, tree.ID(key))
	}
	return links
}

// Suspect is an object whose marks may be wrong, because names or the hoard have changed.
type Suspect struct {
	Object tree.ID `cbor:"1,keyasint"`
	// IsDeep is set if that also goes for what is below it.
	IsDeep bool `cbor:"2,keyasint,omitzero"`
	// After is the offset up to which its entries have been marked since.
	After uint64 `cbor:"3,keyasint,omitzero"`
	// IsMoved is set if it has come, gone, moved or been listed.
	IsMoved bool `cbor:"4,keyasint,omitzero"`
}

// Suspect adds to the queue of suspects.
func (c *Cache) Suspect(d Suspect) {
	suspects.Put(c.tx, kv.Number(c.Totals.NextSuspect), d)
	c.Totals.NextSuspect++
	c.effects.HoardDirty = true
}

// HasSuspects reports whether the queue holds any.
func (t Totals) HasSuspects() bool { return t.FirstSuspect < t.NextSuspect }

// TakeSuspect removes the first suspect from the queue, which must have one.
func (c *Cache) TakeSuspect() Suspect {
	key := kv.Number(c.Totals.FirstSuspect)
	d, _ := suspects.Get(c.tx, key)
	suspects.Delete(c.tx, key)
	c.Totals.FirstSuspect++
	return d
}
