// Package trash deletes the blobs that a volume no longer needs. The cache lists a blob
// in its trash from the commit that gives it up, or that sets it aside to be filled.
// This package knows which of those may go now.
package trash

import (
	"iter"
	"maps"
	"sync"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
)

// Bin has the blobs of one volume that are to be deleted. The volume's lock guards it.
type Bin struct {
	meta *metadata.Store
	// chunkIndex also says where the blobs and their rows are.
	chunkIndex chunkindex.ChunkIndex
	unsynced   *blob.Unsynced
	freed      *notify.Signal

	discarded map[uint64]bool
	onDelete  []func(*cache.Cache, uint64)

	// emptying makes Empty wait for the room that another call is freeing.
	emptying sync.Mutex
}

// New returns a Bin that discards the blobs which updates put in the cache's trash.
// It raises freed when it has deleted some. unsynced may be nil.
func New(meta *metadata.Store, chunks chunkindex.ChunkIndex, unsynced *blob.Unsynced, freed *notify.Signal) *Bin {
	b := &Bin{meta: meta, chunkIndex: chunks, unsynced: unsynced, freed: freed, discarded: map[uint64]bool{}}
	meta.AfterCommit(func(effects cache.Effects) {
		for _, number := range effects.Discarded {
			b.Discard(number)
		}
	})
	return b
}

// OnDelete has forget add to the update that follows the deletion of a blob.
// Call it before the first Empty.
func (b *Bin) OnDelete(forget func(c *cache.Cache, number uint64)) {
	b.onDelete = append(b.onDelete, forget)
}

// Discard lets a blob in the cache's trash be deleted. The caller holds the lock.
func (b *Bin) Discard(number uint64) {
	b.discarded[number] = true
	b.unsynced.Forget(b.chunkIndex.Blobs, number)
}

// Reclaim takes back the last Discard of a blob. The caller holds the lock.
func (b *Bin) Reclaim(number uint64) { delete(b.discarded, number) }

// Empty deletes the discarded blobs, but for those that inUse yields. It takes the
// lock, and holds it while inUse runs.
func (b *Bin) Empty(inUse iter.Seq[uint64]) error {
	b.emptying.Lock()
	defer b.emptying.Unlock()
	doomed := b.take(inUse)
	if len(doomed) == 0 {
		return nil
	}
	err := b.remove(doomed)
	defer b.freed.Raise()
	b.meta.Lock()
	defer b.meta.Unlock()
	if err != nil {
		maps.Copy(b.discarded, doomed)
		return err
	}
	return b.meta.Update(func(c *cache.Cache) error {
		for number := range doomed {
			c.Untrash(number)
			for _, forget := range b.onDelete {
				forget(c, number)
			}
		}
		return nil
	})
}

func (b *Bin) take(inUse iter.Seq[uint64]) (doomed map[uint64]bool) {
	b.meta.Lock()
	defer b.meta.Unlock()
	if len(b.discarded) == 0 {
		return nil
	}
	doomed, b.discarded = b.discarded, map[uint64]bool{}
	for number := range inUse {
		if doomed[number] {
			delete(doomed, number)
			b.discarded[number] = true
		}
	}
	return doomed
}

// remove runs without the lock: it syncs, and a large file has many chunks in the chunk index.
func (b *Bin) remove(doomed map[uint64]bool) error {
	// Should the power fail, no surviving row may need a blob that is gone.
	if err := b.chunkIndex.DB.Sync(); err != nil {
		return err
	}
	for number := range doomed {
		if err := b.chunkIndex.Blobs.Remove(number); err != nil {
			return err
		}
	}
	return b.chunkIndex.Update(func(tx *kv.Tx) {
		for number := range doomed {
			chunkindex.Forget(tx, number)
		}
	})
}
