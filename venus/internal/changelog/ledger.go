package changelog

import (
	"iter"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Ledger sums up the entries that touch one object. Its positions are those of
// the newest such entry, or 0.
type Ledger struct {
	// Mentions counts all the entries.
	Mentions int `cbor:"1,keyasint"`
	// AsParent counts those that give or take a name within the object.
	AsParent int `cbor:"2,keyasint,omitzero"`
	// Namings counts those that give or take one of the object's own names.
	Namings int `cbor:"3,keyasint,omitzero"`

	Create  Seq                    `cbor:"4,keyasint,omitzero"`
	Store   Seq                    `cbor:"5,keyasint,omitzero"`
	Sets    map[tree.Attribute]Seq `cbor:"6,keyasint,omitempty"`
	Removal Seq                    `cbor:"7,keyasint,omitzero"`

	// Seen goes into the records that overwrite the object or take its last name, when
	// they are sent. It moves on as Vice takes the node's stores.
	Seen tree.Seen `cbor:"8,keyasint,omitzero"`
}

// Ledger returns the ledger of an object; it is zero if no entry touches it.
func (l *Log) Ledger(id tree.ID) Ledger {
	if ledger := l.ledgers[id]; ledger != nil {
		return *ledger
	}
	ledger, _ := ledgers.Get(l.tx, id[:])
	return ledger
}

// Objects yields the objects that any entry touches. It does not see its own transaction's changes.
func (l *Log) Objects() iter.Seq[tree.ID] {
	return func(yield func(tree.ID) bool) {
		for id := range ledgers.Scan(l.tx, nil, nil) {
			if !yield(tree.ID(id)) {
				return
			}
		}
	}
}

func (l *Log) change(id tree.ID) *Ledger {
	if l.ledgers[id] == nil {
		if l.ledgers == nil {
			l.ledgers = map[tree.ID]*Ledger{}
		}
		l.ledgers[id] = new(l.Ledger(id))
	}
	return l.ledgers[id]
}

// touching returns the entries that touch an object, in order.
func (l *Log) touching(id tree.ID) (found []Entry) {
	for key := range mentions.Scan(l.tx, id[:], nil) {
		if entry, ok := entries.Get(l.tx, key); ok {
			found = append(found, entry)
		}
	}
	return found
}

// LastOf returns the position of the last entry that touches an object, or 0.
func (l *Log) LastOf(id tree.ID) (last Seq) {
	for key := range mentions.Scan(l.tx, id[:], nil) {
		last = Seq(kv.NumberOf(key))
	}
	return last
}

func (l *Log) add(entry Entry) {
	entries.Put(l.tx, entry.Seq.key(), entry)
	for _, id := range entry.Record.Touched() {
		mentions.Put(l.tx, kv.Key(id[:], entry.Seq.key()), struct{}{})
	}
	l.book(entry, +1, func(position Seq) Seq { return max(position, entry.Seq) })
}

func (l *Log) drop(entry Entry) {
	entries.Delete(l.tx, entry.Seq.key())
	for _, id := range entry.Record.Touched() {
		mentions.Delete(l.tx, kv.Key(id[:], entry.Seq.key()))
	}
	l.book(entry, -1, func(position Seq) Seq {
		if position == entry.Seq {
			return 0
		}
		return position
	})
}

// rewrite puts r in the place of entry's record.
func (l *Log) rewrite(entry Entry, r tree.Record) {
	l.drop(entry)
	entry.Record = r
	l.add(entry)
}

// book updates counts by delta, and with point the positions that concern entry.
func (l *Log) book(entry Entry, delta int, point func(Seq) Seq) {
	r := entry.Record
	extent := l.changeExtent()
	extent.Count += int64(delta)
	if extent.IsInStep && entry.Seq >= extent.StepFirst {
		extent.StepCount += int64(delta)
	}
	for _, id := range r.Touched() {
		ledger := l.change(id)
		ledger.Mentions += delta
		if id == r.From.Dir || id == r.To.Dir {
			ledger.AsParent += delta
		}
		if (id == r.Object || id == r.Replaced) && r.Op != tree.OpStore && r.Op != tree.OpSet {
			ledger.Namings += delta
		}
	}
	if victim, _ := r.Victim(); r.Last {
		l.change(victim).Removal = point(l.change(victim).Removal)
	}
	switch ledger := l.change(r.Object); r.Op {
	case tree.OpCreate:
		ledger.Create = point(ledger.Create)
	case tree.OpStore:
		ledger.Store = point(ledger.Store)
	case tree.OpSet:
		if ledger.Sets == nil {
			ledger.Sets = map[tree.Attribute]Seq{}
		}
		if ledger.Sets[r.Attribute] = point(ledger.Sets[r.Attribute]); ledger.Sets[r.Attribute] == 0 {
			delete(ledger.Sets, r.Attribute)
		}
	}
}
