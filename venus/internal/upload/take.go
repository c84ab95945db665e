package upload

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// This is what a cutter does with each entry that it reads.

// consider claims an entry if it is to go, and pins the version that it stores.
func (k *cutter) consider(c *cache.Cache, entry changelog.Entry) error {
	if k.meta.Claims[entry.Seq] {
		return nil
	}
	if c.Log.DropIfOverwritten(entry) {
		k.hasCancelled = true
		return nil
	}
	if k.isWithheld(c, entry) {
		k.withheld, k.obstacle = append(k.withheld, entry.Seq), awaitsDraft
		return nil
	}
	k.meta.Claims[entry.Seq] = true
	r := entry.Record
	if victim, _ := r.Victim(); r.Last {
		k.dropVersion(c, victim)
		k.setSize(c, victim, 0)
	} else if r.Op == tree.OpStore {
		k.dropVersion(c, r.Object)
	}
	if k.hasCancelled { // the entry may stand for more now
		entry, _ = c.Log.Get(entry.Seq)
	}
	k.taken.entries = append(k.taken.entries, entry)
	if r.Op == tree.OpStore {
		return k.takeVersion(c, entry)
	}
	// To remove a journal is to commit.
	if r.Op == tree.OpRemove && sqliteset.IsJournalName(r.From.Name) {
		name, _ := sqliteset.MainName(r.From)
		if main := c.Find(name); sqliteset.IsMain(k.config.Blobs, main) {
			return k.takeDatabase(c, sqliteset.Of(k.config.Blobs, c, main))
		}
	}
	return nil
}

// takeVersion pins what a store that has been claimed is to send.
func (k *cutter) takeVersion(c *cache.Cache, entry changelog.Entry) error {
	r := entry.Record
	file := c.Entry(r.Object)
	k.setSize(c, r.Object, file.Copy.Size)
	if _, isHeld := k.holds[r.Object]; isHeld {
		k.late[r.Object] = true
		return nil
	}
	if err := k.pin(file, entry.Seq); err != nil {
		return err
	}
	// A bulk file takes its renames along, so that others can reuse its temporary name meanwhile.
	if !k.outlook.isOrdered() && k.limits.isBulk(k.pinned[r.Object]) {
		k.reach = max(k.reach, c.Log.LastOf(r.Object))
	}
	return k.takeDatabase(c, sqliteset.Of(k.config.Blobs, c, file)[1:])
}

// takeDatabase sees to it that the other files of a database go with one that has been taken.
func (k *cutter) takeDatabase(c *cache.Cache, others []*cache.Entry) error {
	for _, other := range others {
		k.reach = max(k.reach, c.Log.Ledger(other.ID()).Store)
		_, isHeld := k.holds[other.ID()]
		isUnchanged := other.Copy.Exists() && !other.Copy.Unsent && !other.Copy.Content.IsZero() && !sqliteset.IsScratch(other)
		if isUnchanged && !isHeld && k.pinned[other.ID()] == nil {
			if err := k.pin(other, 0); err != nil {
				return err
			}
		}
	}
	return nil
}

// errHeld ends a cut that has met a file which must wait.
var errHeld = errors.New("a file is held back")

// pin adds the present version of a file to the epoch. seq is as in outgoing.
func (k *cutter) pin(file *cache.Entry, seq changelog.Seq) error {
	version, err := k.config.Files.Pin(file)
	switch {
	case errors.Is(err, content.ErrChanged):
		k.holds[file.ID()] = holdFor(time.Second, "a program keeps changing it through a memory mapping; it will be sent when that pauses")
		return errHeld
	case err != nil:
		k.holds[file.ID()] = holdFor(failedRetry, err.Error())
		return errHeld
	}
	pinned := &outgoing{object: file.ID(), seq: seq, version: version}
	if seq == 0 {
		pinned.contents = file.Copy.Content
	} else {
		k.unsentBytes += version.Unsent
	}
	k.pinned[file.ID()] = pinned
	k.taken.files = append(k.taken.files, pinned)
	return nil
}

// dropVersion gives up what an earlier step has pinned of a file, which has changed since.
func (k *cutter) dropVersion(c *cache.Cache, file tree.ID) {
	old := k.pinned[file]
	if old == nil {
		return
	}
	delete(k.pinned, file)
	old.version.Release()
	k.taken.files = slices.DeleteFunc(k.taken.files, func(other *outgoing) bool { return other == old })
	if old.seq != 0 {
		k.unsentBytes -= old.version.Unsent
		k.taken.entries = slices.DeleteFunc(k.taken.entries, func(entry changelog.Entry) bool { return entry.Seq == old.seq })
		c.Log.Unclaim(old.seq)
		k.hasCancelled = true
	}
}

// setSize notes the length that the epoch gives a file.
func (k *cutter) setSize(c *cache.Cache, file tree.ID, size int64) {
	if k.outlook.room >= math.MaxInt64/2 || c.Entry(file) == nil {
		return
	}
	growth := size - c.Entry(file).Base.Content.Size
	k.netGrowth += growth - k.growth[file]
	k.growth[file] = growth
}

// isWithheld reports whether an entry belongs to a file that has no first version yet.
func (o *Outbox) isWithheld(c *cache.Cache, entry changelog.Entry) bool {
	r := entry.Record
	if r.Kind != tree.File || r.Op != tree.OpCreate && r.Op != tree.OpSet {
		return false
	}
	file := c.Entry(r.Object)
	return file != nil && o.config.Files.Withhold(file.Node)
}

// reviewWithheld takes the entries of the new files that have got their first versions since
// the last step. That has crossed the marks up to their stores, so those are sure to follow.
func (k *cutter) reviewWithheld(c *cache.Cache) error {
	seqs := k.withheld
	k.withheld = nil
	for _, seq := range seqs {
		if entry, found := c.Log.Get(seq); found {
			if err := k.consider(c, entry); err != nil {
				return err
			}
		}
	}
	return nil
}
