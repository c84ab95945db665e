package upload

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// bulkRatio is how much smaller than the bulk epochs on their way another must be to go beside them.
const bulkRatio = 4

// divide makes the epochs of a cut, and returns what is left over. An ordered volume has
// one epoch, or none if that does not fit. Otherwise the files that are large or must wait
// stay behind, with the entries that depend on them.
func (k *cutter) divide(c *cache.Cache) (epochs []*Epoch, left *Epoch) {
	late := k.late
	for id := range k.holds {
		late[id] = true
	}
	var behind []changelog.Entry
	for _, e := range k.epochs {
		if e.isBulk {
			behind = append(behind, e.entries...)
		}
	}
	going, left := k.separate(c, k.taken, behind, late)
	for k.holdWhatDoesNotFit(c, going, late) {
		if k.outlook.isOrdered() {
			return nil, k.taken
		}
		going, left = k.separate(c, k.taken, behind, late)
	}

	epochs = []*Epoch{going}
	// A part of what fits on balance need not fit.
	if !k.outlook.isOrdered() && (!k.isTight() || k.outlook.admits(k.grossGrowth(going))) {
		var waiting *Epoch
		epochs, waiting = k.separateBulk(c, going)
		left.entries, left.files = append(left.entries, waiting.entries...), append(left.files, waiting.files...)
	}
	if first := epochs[0]; len(first.entries) == 0 {
		// It may have the unchanged files of databases, which the next epoch then needs.
		epochs = epochs[1:]
		heir := left
		if len(epochs) > 0 {
			heir = epochs[0]
		}
		heir.files = append(heir.files, first.files...)
	}
	return epochs, left
}

// separateBulk returns an epoch of the small changes, which may be empty, and perhaps a bulk
// epoch. That has the first large file, and more only if that one cannot go without them.
func (k *cutter) separateBulk(c *cache.Cache, whole *Epoch) (epochs []*Epoch, waiting *Epoch) {
	var (
		late       = map[tree.ID]bool{}
		candidates []tree.ID
		most       = k.largestNewBulk()
	)
	for _, file := range whole.files {
		if !k.limits.isBulk(file) {
			continue
		}
		late[file.object] = true
		if file.version.Unsent <= most {
			candidates = append(candidates, file.object)
		}
	}
	small, waiting := k.separate(c, whole, nil, late)
	// Each attempt reads all that waits, so each adds twice as many files as the one before.
	for count := 1; len(candidates) > 0; count = min(2*count, len(candidates)) {
		for _, id := range candidates[:count] {
			delete(late, id)
		}
		candidates = candidates[count:]
		if bulk, rest := k.separate(c, waiting, nil, late); len(bulk.entries) > 0 {
			bulk.isBulk = true
			return []*Epoch{small, bulk}, rest
		}
	}
	return []*Epoch{small}, waiting
}

// largestNewBulk is the size up to which a file may share the link with the bulk epochs on their way.
func (k *cutter) largestNewBulk() int64 {
	most := int64(math.MaxInt64)
	for _, e := range k.epochs {
		if e.isBulk {
			most = min(most, e.unsent()/bulkRatio)
		}
	}
	return most
}

// separate splits an epoch into what can go now, and the entries of the late files with all
// that depends on them or on the entries behind.
func (k *cutter) separate(c *cache.Cache, whole *Epoch, behind []changelog.Entry, late map[tree.ID]bool) (going, left *Epoch) {
	if len(late)+len(behind) == 0 {
		return whole, &Epoch{}
	}
	for id := range late {
		if whole.has(c.Log.Ledger(id).Create) && whole.has(c.Log.LastOf(id)) {
			c.Log.FreeFirstName(id)
		}
	}
	for i, entry := range whole.entries {
		whole.entries[i], _ = c.Log.Get(entry.Seq)
	}
	going = &Epoch{isLive: whole.isLive, limits: whole.limits}
	left = &Epoch{isLive: whole.isLive, limits: whole.limits}
	going.entries, left.entries = overtake(whole.entries, behind, tiesOf(c, k.config.Blobs, slices.Concat(behind, whole.entries)), late, c)
	for _, file := range whole.files {
		if file.seq == 0 || going.has(file.seq) {
			going.files = append(going.files, file)
		} else {
			left.files = append(left.files, file)
		}
	}
	return going, left
}

// growthOf returns what an epoch adds to each of the files whose lengths it changes.
func (k *cutter) growthOf(e *Epoch) map[tree.ID]int64 {
	growth := map[tree.ID]int64{}
	for _, entry := range e.entries {
		r := entry.Record
		if victim, _ := r.Victim(); r.Last {
			growth[victim] = k.growth[victim]
		} else if r.Op == tree.OpStore {
			growth[r.Object] = k.growth[r.Object]
		}
	}
	return growth
}

// grossGrowth is what an epoch would add if nothing shrank.
func (k *cutter) grossGrowth(e *Epoch) (bytes int64) {
	for _, growth := range k.growthOf(e) {
		bytes += max(growth, 0)
	}
	return bytes
}

// holdWhatDoesNotFit holds back files of an epoch, and adds them to late, until the rest
// would fit in the volume. It reports whether there were any.
func (k *cutter) holdWhatDoesNotFit(c *cache.Cache, e *Epoch, late map[tree.ID]bool) (hasHeld bool) {
	if len(k.growth) == 0 {
		return false
	}
	var net int64
	growth := k.growthOf(e)
	for _, bytes := range growth {
		net += bytes
	}
	largestFirst := func(a, b tree.ID) int { return cmp.Or(cmp.Compare(growth[b], growth[a]), a.Compare(b)) }
	for _, id := range slices.SortedFunc(maps.Keys(growth), largestFirst) {
		if k.outlook.admits(net) {
			break
		}
		k.holds[id] = holdFor(fullRetry, fullReason(c.Totals.Volume, growth[id]))
		late[id], hasHeld = true, true
		net -= growth[id]
	}
	return hasHeld
}
