// Package chunkrefs knows which chunks a volume's files have, or have lately had.
// A volume shares a pool with its snapshots and clones, so the pool cannot tell.
//
// The rows are the member's own. They are worked out from the volume when a node
// first asks, are extended with its changes, and can be dropped at any time. Working
// them out reads the volume's rows and indexes once, and its uploads take a second sync.
package chunkrefs

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

const (
	progresses kv.Table[progress] = 'A' // outside any scope, by volume
	reached    kv.Table[struct{}] = 'c' // in a volume's scope, by level and hash

	// slack is how many rows a set may gain, beyond doubling, before it is made anew.
	slack = 1 << 16
	// step is how many rows are written at once.
	step = 4096
)

func scope(id tree.ID) []byte { return append([]byte{'B'}, id[:]...) }

func keyOf(ref content.Ref) []byte { return append([]byte{ref.Level}, ref.Hash[:]...) }

type progress struct {
	// Stamp is the volume's, up to which its contents are in the set.
	Stamp uint64 `cbor:"1,keyasint"`
	// Rows counts the set, and First what it had when it first was complete.
	Rows  int64 `cbor:"2,keyasint"`
	First int64 `cbor:"3,keyasint"`
	// Gaps says that an index could not be read, and may since have been repaired.
	Gaps bool `cbor:"4,keyasint,omitzero"`
}

// Sets are those of all volumes. They are safe for concurrent use.
type Sets struct {
	db    *kv.DB
	locks sync.Map // a semaphore for each volume, held while its rows change
}

// New returns the sets in db.
func New(db *kv.DB) *Sets { return &Sets{db: db} }

func (s *Sets) lock(ctx context.Context, id tree.ID) (unlock func(), err error) {
	stored, _ := s.locks.LoadOrStore(id, semaphore.NewWeighted(1))
	lock, _ := stored.(*semaphore.Weighted)
	return func() { lock.Release(1) }, lock.Acquire(ctx, 1)
}

// Has reports which of refs v has. It reads the indexes that are new to it from pool.
func (s *Sets) Has(ctx context.Context, v *volume.Volume, pool content.Source, refs []content.Ref) (has []bool, err error) {
	id := v.State().ID
	unlock, err := s.lock(ctx, id)
	if err != nil {
		return nil, err
	}
	defer unlock()
	w := walk{db: s.db, id: id, pool: pool, fresh: map[content.Ref]bool{}}
	if err := w.catchUp(ctx, v); err != nil {
		return nil, err
	}
	err = s.db.View(scope(id), func(tx *kv.Tx) error {
		for _, ref := range refs {
			_, found := reached.Get(tx, keyOf(ref))
			has = append(has, found)
		}
		return nil
	})
	return has, err
}

// Tidy drops the sets of volumes that have gone, and those that have gaps or
// hold many versions that are history. Call it now and then.
func (s *Sets) Tidy(ctx context.Context) error {
	return s.db.View(nil, func(tx *kv.Tx) error {
		for key, p := range progresses.Scan(tx, nil, nil) {
			id := tree.ID(key)
			exists := volume.With(tx, id, func(*volume.Volume) error { return nil }) == nil
			if exists && !p.Gaps && (p.Stamp == 0 || p.Rows <= 2*p.First+slack) {
				continue
			}
			if err := s.drop(ctx, id); err != nil {
				return err
			}
			if !exists {
				s.locks.Delete(id)
			}
		}
		return nil
	})
}

func (s *Sets) drop(ctx context.Context, id tree.ID) error {
	unlock, err := s.lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	return s.db.Update(nil, func(tx *kv.Tx) error {
		progresses.Delete(tx, id[:])
		tx.In(scope(id), (*kv.Tx).Clear)
		return nil
	})
}

// walk extends one set. An index is added after all that it lists, so a walk
// passes over what is there, and one that is interrupted has not been in vain.
type walk struct {
	db       *kv.DB
	id       tree.ID
	pool     content.Source
	progress progress
	// fresh has yet to be written.
	fresh map[content.Ref]bool
}

func (w *walk) catchUp(ctx context.Context, v *volume.Volume) error {
	err := w.db.View(nil, func(tx *kv.Tx) error {
		w.progress, _ = progresses.Get(tx, w.id[:])
		return nil
	})
	if err != nil || w.progress.Stamp >= v.State().Stamp {
		return err
	}
	for ref := range v.Contents(w.progress.Stamp) {
		if err := w.add(ctx, ref); err != nil {
			return err
		}
	}
	if w.progress.Stamp == 0 {
		w.progress.First = w.progress.Rows
	}
	w.progress.Stamp = v.State().Stamp
	return w.write()
}

func (w *walk) add(ctx context.Context, ref content.Ref) error {
	known := w.fresh[ref]
	err := w.db.View(scope(w.id), func(tx *kv.Tx) error {
		if !known {
			_, known = reached.Get(tx, keyOf(ref))
		}
		return ctx.Err()
	})
	if err != nil || known {
		return err
	}
	children, err := w.children(ctx, ref)
	for _, child := range children {
		if err == nil {
			err = w.add(ctx, child)
		}
	}
	if err != nil {
		return err
	}
	w.fresh[ref] = true
	if w.progress.Rows++; len(w.fresh) < step {
		return nil
	}
	return w.write()
}

func (w *walk) children(ctx context.Context, ref content.Ref) ([]content.Ref, error) {
	if ref.Level == 0 {
		return nil, nil
	}
	chunks, err := w.pool.Get(ctx, []content.Ref{ref})
	if errors.Is(err, content.ErrMissing) {
		w.progress.Gaps = true
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return chunks[0].Children()
}

func (w *walk) write() error {
	defer clear(w.fresh)
	return w.db.Update(nil, func(tx *kv.Tx) error {
		progresses.Put(tx, w.id[:], w.progress)
		tx.In(scope(w.id), func(tx *kv.Tx) {
			for ref := range w.fresh {
				reached.Put(tx, keyOf(ref), struct{}{})
			}
		})
		return nil
	})
}
