package volume

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

const (
	// batchBytes bounds what names, targets and extended attributes add to a batch.
	batchBytes = 4 << 20
	// catchUp is how many rounds' records a batch takes, if they are all ready.
	catchUp = 2
)

// Frozen returns the batch whose outcome is unknown, if there is one.
func (v *Volume) Frozen() (batch protocol.Batch, found bool, err error) {
	err = v.meta.Read(func(c *cache.Cache) error {
		var frozen changelog.Frozen
		frozen, found = c.Log.Frozen()
		batch = frozen.Batch
		return nil
	})
	return batch, found, err
}

// Freeze makes the next batch and stores it. If no record is ready the batch
// has none; more then says whether another Pick would help.
func (v *Volume) Freeze() (batch protocol.Batch, more bool, err error) {
	if v.Pending() == 0 {
		return batch, false, nil
	}
	var s *selection
	for torn := map[tree.ID]bool{}; ; {
		s = &selection{v: v, torn: torn, taken: map[changelog.Seq]bool{}, needs: map[changelog.Seq]tree.ID{}}
		if err := v.scan(0, s.consider); err != nil {
			return batch, false, err
		}
		if len(s.needs) == 0 || s.isFull() {
			break
		}
		// Choose again, without the files that would arrive in part.
		for _, id := range s.needs {
			torn[id] = true
		}
		v.meta.Lock()
		maps.DeleteFunc(v.outbox.claims, func(seq changelog.Seq, _ bool) bool { return slices.Contains(s.claimed, seq) })
		v.meta.Unlock()
	}
	var rewritten []*openFile
	v.meta.Lock()
	defer v.meta.Unlock()
	err = v.meta.Update(func(c *cache.Cache) error {
		resume := v.outbox.resume
		if v.outbox.resume = 0; len(s.taken) > 0 {
			frozen := v.assemble(c, s)
			c.Log.Freeze(frozen)
			batch, rewritten = frozen.Batch, v.secureSent(c, frozen.Batch)
		}
		if more = (len(s.torn) > 0 || len(s.taken) == 0) && v.reviewLeftOut(c, s); !more && len(s.taken) == 0 && s.stoppedAt > resume {
			v.outbox.resume, more = s.stoppedAt, true
		}
		return nil
	})
	if err != nil {
		return batch, more, err
	}
	for _, f := range rewritten {
		f.published = true
		v.releasePrevious(f)
	}
	return batch, more, nil
}

// reviewLeftOut sees to it that no shipped file which was left out keeps what it
// waits for from being picked. It gives up the parcels that have changed since,
// marks the other files as stranded, and reports whether any of that is news.
func (v *Volume) reviewLeftOut(c *cache.Cache, s *selection) (found bool) {
	c.Watch()
	for _, file := range v.outbox.files {
		if !file.shipped || s.taken[file.seq] {
			continue
		}
		if v.isCurrent(c, file) {
			found, file.stranded = found || !file.stranded, true
			continue
		}
		found = true
		for _, other := range file.parcel.files {
			if v.outbox.files[other.object] == other && !s.taken[other.seq] {
				v.unpick(c, other.object)
			}
		}
	}
	return found
}

// isCurrent reports whether picking a file's parcel now would give the same stores. That
// goes by the file for which it was picked: through a hard link, another may lead elsewhere.
func (v *Volume) isCurrent(c *cache.Cache, file *outgoing) bool {
	now := v.parcelOf(c, file.parcel.files[0].object)
	return now != nil && c.Log.Ledger(file.object).Store == file.seq && !slices.ContainsFunc(now.files, func(wanted *outgoing) bool {
		picked := v.outbox.files[wanted.object]
		return wanted.seq != 0 && (picked == nil || picked.seq != wanted.seq)
	})
}

// selection chooses the records of a batch, in one scan of the log.
type selection struct {
	v       *Volume
	backlog tree.Backlog
	torn    map[tree.ID]bool // files to leave out

	taken   map[changelog.Seq]bool
	claimed []changelog.Seq // those of taken that were not claimed before
	bytes   int
	// needs are the entries that the batch lacks so far, with the file that needs each.
	needs map[changelog.Seq]tree.ID

	firstLeft changelog.Seq // the first entry that stays behind
	stoppedAt changelog.Seq // the entry whose contents are next to be picked
}

func (s *selection) isFull() bool {
	return len(s.taken) >= protocol.MaxBatchRecords-1 || s.bytes >= 4*batchBytes
}

// verdict is what a selection does about a record.
type verdict int

const (
	take verdict = iota
	// overtake leaves the record behind, with all that depends on it.
	overtake
	// stop ends the batch, to keep the log's order: the next round takes the record.
	stop
)

func (s *selection) consider(c *cache.Cache, entry changelog.Entry) (more bool) {
	if s.taken[entry.Seq] {
		return true
	}
	verdict := s.judge(c, entry)
	if s.isFull() || len(s.needs) == 0 && (len(s.taken) >= catchUp*s.v.outbox.ration.records() || s.bytes >= batchBytes) {
		verdict = stop
	}
	isYoung := entry.Seq > s.v.outbox.horizon && len(s.needs) == 0
	if (verdict != take || isYoung) && s.firstLeft == 0 {
		s.firstLeft = entry.Seq
	}
	if isYoung {
		return false
	}
	switch verdict {
	case take:
		s.take(c, entry)
	case overtake:
		s.backlog.Hold(entry.Record, c)
	case stop:
		s.stoppedAt = entry.Seq
	}
	return verdict != stop
}

func (s *selection) judge(c *cache.Cache, entry changelog.Entry) verdict {
	r, box := entry.Record, &s.v.outbox
	if s.backlog.Blocks(r) || s.awaitsMain(c, entry) {
		return overtake
	}
	if !needsContents(r) {
		return take
	}
	file := box.files[r.Object]
	_, held := box.holds[r.Object]
	switch e := c.Entry(r.Object); {
	case s.torn[r.Object] || file != nil && !file.shipped && file.parcel.isBulk() || file == nil && held:
		return overtake
	case box.isOnItsWay(r.Object):
		return stop
	case file != nil && file.seq == entry.Seq:
		return take
	case e != nil && s.v.awaitsDraft(e.Node, entry.Seq):
		return overtake
	}
	ledger := c.Log.Ledger(r.Object)
	if ledger.Store == 0 || ledger.Removal != 0 {
		return take
	}
	if newest, _ := c.Log.Get(ledger.Store); file != nil && r.Op != tree.OpStore && file.hasWritesBefore(entry.Seq, newest) {
		return take
	}
	if file == nil && box.passed[r.Object] {
		return overtake
	}
	return stop
}

// hasWritesBefore reports whether what has been shipped has all the writes from before a
// record, given the file's newest store. Those of a draft are logged only when it ends.
func (file *outgoing) hasWritesBefore(record changelog.Seq, newest changelog.Entry) bool {
	return file.seq == newest.Seq || newest.Origin > record && (file.rewrittenAfter == 0 || record <= file.rewrittenAfter)
}

func (s *selection) take(c *cache.Cache, entry changelog.Entry) {
	r := entry.Record
	s.add(entry.Seq)
	s.needDatabase(c, entry)
	s.bytes += len(r.Value.Bytes) + len(r.Was.Bytes) + len(r.Traits.Target) + len(c.Object(r.Object).Links)*tree.MaxName
	if !needsContents(r) {
		return
	}
	need := func(seq changelog.Seq) {
		if seq != 0 && !s.taken[seq] {
			s.needs[seq] = r.Object
		}
	}
	file := s.v.outbox.files[r.Object]
	if ledger := c.Log.Ledger(r.Object); file == nil || ledger.Store != file.seq {
		// The contents of a removed file are gone. Others must not see it without them.
		need(ledger.Removal)
	}
	if file != nil {
		s.add(file.seq)
		for _, other := range file.parcel.files {
			if picked := s.v.outbox.files[other.object]; picked != nil && picked.seq == other.seq {
				need(other.seq)
			}
		}
	}
}

func (s *selection) add(seq changelog.Seq) {
	if !s.v.outbox.claims[seq] {
		s.v.outbox.claims[seq] = true
		s.claimed = append(s.claimed, seq)
	}
	s.taken[seq] = true
	delete(s.needs, seq)
}

// assemble makes the batch of a selection.
func (v *Volume) assemble(c *cache.Cache, s *selection) changelog.Frozen {
	frozen := changelog.Frozen{
		Batch: protocol.Batch{ID: v.config.Mint.Next(), Node: v.config.Node},
		Seqs:  slices.Sorted(maps.Keys(s.taken)),
	}
	batch := &frozen.Batch
	for _, seq := range frozen.Seqs {
		entry, _ := c.Log.Get(seq)
		r := entry.Record
		if victim, _ := r.Victim(); r.Op == tree.OpStore {
			r.Content, r.Seen = v.outbox.files[r.Object].contents, c.Log.Ledger(r.Object).Seen
		} else if r.Last {
			r.Seen = c.Log.Ledger(victim).Seen
		}
		if batch.Records = append(batch.Records, r); s.firstLeft == 0 || seq < s.firstLeft {
			batch.Leading++
		}
	}
	batch.Databases = v.databases(c, batch.Records)
	batch.Context = contextOf(c, *batch)
	return frozen
}

// contextOf returns the objects that Vice needs in case someone has removed them.
func contextOf(c *cache.Cache, batch protocol.Batch) (context []tree.Object) {
	known := map[tree.ID]bool{{}: true, tree.Root: true}
	budget := batchBytes
	var add func(id tree.ID)
	add = func(id tree.ID) {
		if known[id] {
			return
		}
		known[id] = true
		o := lastKnown{c}.Object(id)
		o.Links = o.Links[:min(1, len(o.Links))]
		for name, value := range o.Xattrs {
			budget -= len(name) + len(value)
		}
		// This node's changes on top of another's can make what Vice would refuse the batch for.
		if budget < 0 || o.Validate() != nil {
			o.Xattrs = nil
		}
		if o.Exists() && o.Validate() == nil {
			context = append(context, o)
			add(o.Links[0].Dir)
		}
	}
	for _, db := range batch.Databases {
		for _, file := range db.Files {
			add(file.Object)
		}
	}
	for _, r := range batch.Records {
		// A create from an earlier session may have been sent by a copy of this cache.
		if r.Op == tree.OpCreate && r.ID.Session() == batch.ID.Session() {
			known[r.Object] = true
		}
		if r.Op != tree.OpRemove {
			add(r.Object)
			add(r.To.Dir)
		}
	}
	return context
}
