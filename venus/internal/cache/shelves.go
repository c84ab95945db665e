package cache

import (
	"encoding/binary"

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

// upcoming is added to the shelf of a copy that only the hoard's next version has.
const upcoming shelf = 1 << 15

func shelfOf(key []byte) shelf { return shelf(binary.BigEndian.Uint16(key)) }

func (s shelf) key() []byte { return binary.BigEndian.AppendUint16(nil, uint16(s)) }

func (s shelf) standing(used uint64) priority.Standing {
	return priority.Standing{Hoard: int(s % upcoming / 2), Reused: s%2 == 1, Used: used}
}

func (s shelf) tier() priority.Tier { return priority.TierOf(s.standing(0).Hoard, s >= upcoming) }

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
	if e.IsUpcoming() && e.Rules == "" {
		s.shelf += upcoming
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
		if s.tier() > 0 {
			c.Totals.HoardedBytes += change.Bytes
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

// Holding returns the disk space of the hoarded copies that Vice has too. Unsent ones are
// left out, so that nothing that is written offline can push the hoard out of its guarantee.
func (c *Cache) Holding() priority.Holding { return readHolding(c.tx) }

func readHolding(tx *kv.Tx) priority.Holding {
	holding := priority.Holding{}
	for key, held := range shelves.Scan(tx, nil, nil) {
		if tier := shelfOf(key).tier(); tier > 0 {
			holding[tier] += held.Bytes
		}
	}
	return holding
}
