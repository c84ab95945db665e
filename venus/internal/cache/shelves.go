package cache

import (
	"encoding/binary"
	"iter"
	"slices"
	"sort"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// The copies that Vice has too stand on shelves. Priorities change with every use
// of the cache, but the order within a shelf does not, so nothing is ever re-sorted.
const (
	shelved kv.Table[int64] = 'u' // by shelf, time of use and object: the copy's bytes
	shelves kv.Table[stock] = 'K' // by shelf
)

// shelf is a hoard priority, doubled, plus one for copies that have been reused.
type shelf uint16

func (s shelf) key() []byte { return binary.BigEndian.AppendUint16(nil, uint16(s)) }

func (s shelf) standing(used uint64) priority.Standing {
	return priority.Standing{Hoard: int(s / 2), Reused: s%2 == 1, Used: used}
}

type stock struct {
	Copies int64 `cbor:"1,keyasint"`
	Bytes  int64 `cbor:"2,keyasint"`
}

// slot is where a copy stands. The zero slot is on no shelf.
type slot struct {
	isShelved bool
	shelf     shelf
	used      uint64
	bytes     int64
}

func slotOf(e *Entry) slot {
	if !e.Copy.Exists() || e.Copy.Unsent {
		return slot{}
	}
	s := slot{isShelved: true, shelf: shelf(2 * e.Standing.Hoard), used: e.Standing.Used, bytes: e.Copy.Bytes}
	if e.Standing.Reused {
		s.shelf++
	}
	return s
}

// reshelve moves a copy, and notes in changes what that does to the stocks.
func (c *Cache) reshelve(id tree.ID, from, to slot, changes map[shelf]stock) {
	if from == to {
		return
	}
	key := func(s slot) []byte { return kv.Key(s.shelf.key(), kv.Number(s.used), id[:]) }
	if from.isShelved {
		shelved.Delete(c.tx, key(from))
		changes[from.shelf] = stock{changes[from.shelf].Copies - 1, changes[from.shelf].Bytes - from.bytes}
	}
	if to.isShelved {
		shelved.Put(c.tx, key(to), to.bytes)
		changes[to.shelf] = stock{changes[to.shelf].Copies + 1, changes[to.shelf].Bytes + to.bytes}
	}
}

func (c *Cache) restock(changes map[shelf]stock) {
	for s, change := range changes {
		if change == (stock{}) {
			continue
		}
		if old, _ := shelves.Get(c.tx, s.key()); old.Copies+change.Copies == 0 {
			shelves.Delete(c.tx, s.key())
		} else {
			shelves.Put(c.tx, s.key(), stock{old.Copies + change.Copies, old.Bytes + change.Bytes})
		}
	}
}

// SetStanding changes what an object's priority follows from.
func (c *Cache) SetStanding(e *Entry, standing priority.Standing) {
	if e.Standing != standing {
		c.touch(e)
		e.Standing = standing
		c.Totals.LastUsed = max(c.Totals.LastUsed, standing.Used)
	}
}

// ByRank yields the files whose copies Vice has too, lowest first. It does not see
// the changes of its own transaction.
func (c *Cache) ByRank(scale priority.Scale) iter.Seq2[priority.Rank, *Entry] {
	type front struct {
		rank    priority.Rank
		file    tree.ID
		advance func() bool
	}
	return func(yield func(priority.Rank, *Entry) bool) {
		var fronts []*front
		for key := range shelves.Scan(c.tx, nil, nil) {
			s, f := shelf(binary.BigEndian.Uint16(key)), &front{}
			next, stop := iter.Pull2(shelved.Scan(c.tx, s.key(), nil))
			defer stop()
			f.advance = func() bool {
				key, _, found := next()
				if found {
					f.rank, f.file = scale.Rank(s.standing(kv.NumberOf(key))), tree.ID(key[8:])
				}
				return found
			}
			if f.advance() {
				fronts = append(fronts, f)
			}
		}
		for len(fronts) > 0 {
			f := slices.MinFunc(fronts, func(a, b *front) int { return a.rank.Compare(b.rank) })
			if e := c.Entry(f.file); e != nil && !yield(f.rank, e) {
				return
			}
			if !f.advance() {
				fronts = slices.DeleteFunc(fronts, func(other *front) bool { return other == f })
			}
		}
	}
}

// BytesBelow adds up the copies that ByRank yields below limit. It looks only at
// those that a recent use has lifted above it.
func (c *Cache) BytesBelow(scale priority.Scale, limit priority.Rank) (bytes int64) {
	for key, held := range shelves.Scan(c.tx, nil, nil) {
		s := shelf(binary.BigEndian.Uint16(key))
		from := sort.Search(int(scale.Now+1), func(used int) bool { return !scale.Rank(s.standing(uint64(used))).IsBelow(limit) })
		if from == 0 {
			continue
		}
		bytes += held.Bytes
		for _, above := range shelved.Scan(c.tx, s.key(), kv.Number(uint64(from))) {
			bytes -= above
		}
	}
	return bytes
}
