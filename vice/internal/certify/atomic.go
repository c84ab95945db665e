package certify

import (
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Only the end of a batch shows whether a record has met a conflict. So a batch is
// certified as if it had no atomic sets, and if one of them turns out to be in
// conflict, certified again with that set kept aside.

// maxRounds bounds the work. Keeping a set aside can bring a later one into conflict;
// after so many rounds of that, all sets are kept aside.
const maxRounds = 8

// atomicSet is the records of a protocol.AtomicSet that are not done.
type atomicSet struct {
	// id is that of its first record.
	id tree.ID
	// makes and writes are the objects that it creates and writes.
	makes, writes map[tree.ID]bool
	// cause is the conflict for which it is kept aside, if it is.
	cause *protocol.Conflict
}

// setsRound is what one round knows about the sets.
type setsRound struct {
	sets map[tree.ID]*atomicSet // by record
	// inSet is true while a record of a set is applied in place.
	inSet    bool
	suspects []suspect
	// setBack is a conflict that calls for another round, if there is one.
	setBack *protocol.Conflict

	keptDirs  []*keptDir
	keptDirOf map[*atomicSet]*keptDir
	keptBy    map[tree.ID]*keptDir // the objects in them
	entered   map[tree.ID]bool     // directories whose parents are being copied
	filled    int                  // counts towards maxFilled
}

// indexSets finds the set, if any, of each record. A set that changes one file of a
// database takes in the records of the others, which must not go separate ways.
func indexSets(batch protocol.Batch) map[tree.ID]*atomicSet {
	if len(batch.Atomic) == 0 {
		return nil
	}
	named := map[tree.ID]*atomicSet{}
	for _, members := range batch.Atomic {
		set := &atomicSet{makes: map[tree.ID]bool{}, writes: map[tree.ID]bool{}}
		for _, id := range members.Records {
			named[id] = set
		}
	}
	databases, byDatabase := indexDatabases(batch.Databases, batch.Records), map[*database]*atomicSet{}
	for _, r := range batch.Records {
		if db := databases[r.Object]; db != nil && byDatabase[db] == nil {
			byDatabase[db] = named[r.ID]
		}
	}
	sets := map[tree.ID]*atomicSet{}
	for _, r := range batch.Records {
		set := named[r.ID]
		if set == nil {
			set = byDatabase[databases[r.Object]]
		}
		if set == nil {
			continue
		}
		if sets[r.ID] = set; set.id.IsZero() {
			set.id = r.ID
		}
		set.makes[r.Object] = set.makes[r.Object] || r.Op == tree.OpCreate
		set.writes[r.Object] = set.writes[r.Object] || r.Op == tree.OpStore
	}
	return sets
}

// certifyWithSets applies a batch, and returns the round that has stood.
func certifyWithSets(v Volume, contents Contents, batch protocol.Batch, now int64) *certifier {
	sets := indexSets(batch)
	for round := 1; ; round++ {
		c := newCertifier(v, contents, batch, now)
		c.sets = sets
		if c.run(batch.Records); c.setBack == nil {
			return c
		}
		v.Discard()
		for _, set := range sets {
			if round == maxRounds && set.cause == nil {
				set.cause = c.setBack
			}
		}
	}
}

// suspect is a conflict that a set has met, unless it is gone by the end of the batch.
type suspect struct {
	set      *atomicSet
	conflict tree.ID
}

// certifyInSet is certify for a record of a set.
func (c *certifier) certifyInSet(set *atomicSet, r tree.Record) {
	touched := c.retarget(r).Touched()
	for _, id := range touched {
		// What builds on a set that is kept aside cannot be put in place either.
		if other := c.keptBy[id]; other != nil {
			c.blame(set, *other.cause)
		}
	}
	if set.cause != nil {
		c.keptDir(set).apply(r)
		return
	}
	opened := len(c.Opened)
	c.inSet = true
	c.certifyInPlace(r)
	c.inSet = false
	for _, id := range touched {
		if _, isKeptCopy := c.bases[id]; isKeptCopy {
			c.suspects = append(c.suspects, suspect{set, id})
		}
	}
	for _, id := range c.Opened[opened:] {
		c.suspects = append(c.suspects, suspect{set, id})
	}
}

// reviewSets blames the sets whose conflicts have lasted to the end of the batch.
func (c *certifier) reviewSets() {
	if len(c.sets) == 0 {
		return
	}
	for _, s := range c.suspects {
		if conflict, found := c.v.Conflict(s.conflict); found {
			c.blame(s.set, conflict)
		}
	}
	// A kept copy's conflict can pass to another object, or to a resolver, and keeps its record.
	for _, id := range c.Opened {
		if conflict, found := c.v.Conflict(id); found && c.sets[conflict.Record.ID] != nil {
			c.blame(c.sets[conflict.Record.ID], conflict)
		}
	}
}

// blame has a set kept aside. That takes another round, unless it has been all along.
func (c *certifier) blame(set *atomicSet, cause protocol.Conflict) {
	if set.cause == nil {
		set.cause, c.setBack = &cause, &cause
	}
}
