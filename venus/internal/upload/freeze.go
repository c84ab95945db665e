package upload

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// freeze stores the batch of an epoch that has been uploaded, unless that has been done.
func (o *Outbox) freeze(e *Epoch) (batch changelog.Frozen, err error) {
	o.meta.Lock()
	defer o.meta.Unlock()
	if e.state == frozen {
		err = o.meta.View(func(c *cache.Cache) error {
			batch, _ = c.Log.Frozen()
			return nil
		})
		return batch, err
	}
	err = o.meta.Update(func(c *cache.Cache) error {
		batch = o.assemble(c, e)
		c.Log.Freeze(batch)
		return nil
	})
	if err == nil {
		e.step(frozen)
	}
	return batch, err
}

// assemble makes the batch of an epoch.
func (o *Outbox) assemble(c *cache.Cache, e *Epoch) changelog.Frozen {
	files := map[tree.ID]*outgoing{}
	for _, file := range e.files {
		files[file.object] = file
	}
	var (
		batch = protocol.Batch{ID: o.config.Mint.Next(), Node: o.config.Node, Leading: countLeading(c, e)}
		seqs  []changelog.Seq
	)
	for _, entry := range e.entries {
		r := entry.Record
		if victim, _ := r.Victim(); r.Op == tree.OpStore {
			r.Content, r.Seen = files[r.Object].contents, c.Log.Ledger(r.Object).Seen
		} else if r.Last {
			r.Seen = c.Log.Ledger(victim).Seen
		}
		batch.Records, seqs = append(batch.Records, r), append(seqs, entry.Seq)
	}
	batch.Atomic = atomicSets(e.entries)
	batch.Databases = o.databases(c, batch.Records, files)
	batch.Context = protocol.ContextOf(lastKnown{c}, batch)
	return changelog.Frozen{Batch: batch, Seqs: seqs}
}

// countLeading counts the first entries of an epoch that no other entry of the log precedes.
func countLeading(c *cache.Cache, e *Epoch) (n int) {
	if c.Log.Extent().Count == int64(len(e.entries)) {
		return len(e.entries)
	}
	for entry := range c.Log.From(0) {
		if n == len(e.entries) || entry.Seq != e.entries[n].Seq {
			break
		}
		n++
	}
	return n
}

func atomicSets(entries []changelog.Entry) (sets []protocol.AtomicSet) {
	firstSteps, byStep := joinSteps(entries), map[uint64][]tree.ID{}
	for _, entry := range entries {
		if first := firstSteps[entry.Seq]; first != 0 {
			byStep[first] = append(byStep[first], entry.Record.ID)
		}
	}
	for _, first := range slices.Sorted(maps.Keys(byStep)) {
		sets = append(sets, protocol.AtomicSet{Records: byStep[first]})
	}
	return sets
}
