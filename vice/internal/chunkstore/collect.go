package chunkstore

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
)

// stepRows is how many rows are read, or deleted, while others may have to wait.
const stepRows = 1024

// Collection is one garbage collection of one pool: mark and sweep, beside
// reads and writes. A pool has one at a time.
//
// It spares what is marked, what its Limits allow, what was put or asked about
// since it began, and all that is below those. It sweeps from the top down,
// so at every moment an index that is present has its whole subtree.
type Collection struct {
	pool *Pool
	// began is the store's age.
	began time.Duration
	// Most chunks are leaves, and a collision among those only keeps garbage.
	leaves map[uint64]struct{}
	// indexes are true once their children have been marked; one that is missing may yet arrive.
	indexes map[content.Ref]bool
	retired map[content.Ref]bool

	// These are from Survey.
	census        Census
	dead, pending []use
}

// Collect begins a collection. Call EndCollection when done with it.
func (p *Pool) Collect() *Collection {
	p.rows.Lock()
	defer p.rows.Unlock()
	p.wanted = map[content.Ref]bool{}
	return &Collection{pool: p, began: p.store.age(), leaves: map[uint64]struct{}{}, indexes: map[content.Ref]bool{}, retired: map[content.Ref]bool{}}
}

// EndCollection ends the collection, whether or not it has swept.
func (p *Pool) EndCollection() {
	p.rows.Lock()
	defer p.rows.Unlock()
	p.wanted = nil
}

func (c *Collection) isMarked(ref content.Ref) (marked bool) {
	if ref.Level == 0 {
		_, marked = c.leaves[binary.BigEndian.Uint64(ref.Hash[:])]
	} else {
		_, marked = c.indexes[ref]
	}
	return marked
}

// Mark keeps a version that is needed. It fails if an index of it has been lost,
// since the chunks below would then look like garbage.
func (c *Collection) Mark(ref content.Ref) error {
	c.pool.removal.RLock()
	defer c.pool.removal.RUnlock()
	return c.mark(ref, true)
}

func (c *Collection) mark(ref content.Ref, needed bool) error {
	if ref.Level == 0 {
		c.leaves[binary.BigEndian.Uint64(ref.Hash[:])] = struct{}{}
		return nil
	}
	if c.indexes[ref] {
		return nil
	}
	children, err := c.pool.children(ref)
	c.indexes[ref] = err == nil
	if errors.Is(err, content.ErrMissing) {
		// If it has only yet to arrive, so have its children, or they have leases.
		if err = nil; needed && c.pool.isHole(ref) {
			err = fmt.Errorf("index %s of a file is lost; nothing is freed until it is repaired or the file is removed", ref.Hash)
		}
		return err
	}
	for _, child := range children {
		if err == nil {
			err = c.mark(child, needed)
		}
	}
	return err
}

// row is a chunk as the index lists it.
type row struct {
	ref content.Ref
	at  place
}

// eachRow hands use the rows whose keys start with prefix, some at a time.
func (p *Pool) eachRow(ctx context.Context, prefix []byte, use func([]row) error) error {
	for from := []byte{}; from != nil; {
		var rows []row
		err := p.store.index.View(p.scope, func(tx *kv.Tx) error {
			start := from
			from = nil
			for key, at := range places.Scan(tx, prefix, start) {
				if len(rows) == stepRows {
					from = kv.Key(key)
					break
				}
				key = kv.Key(prefix, key)
				rows = append(rows, row{content.Ref{Level: key[0], Hash: content.Hash(key[1:]), Size: at.Size}, at})
			}
			return ctx.Err()
		})
		if err == nil && len(rows) > 0 {
			err = use(rows)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Sweep follows Survey. It forgets the chunks that are not spared, and returns the
// census of the rest. Compact frees their room.
func (c *Collection) Sweep(ctx context.Context, limits Limits) (Census, error) {
	isSpared := c.spare(limits)
	for level := content.MaxLevel; level >= 0; level-- {
		if err := c.pool.eachRow(ctx, []byte{byte(level)}, func(rows []row) error { return c.sweep(rows, isSpared) }); err != nil {
			return c.census, err
		}
	}
	return c.census, c.sweepHoles()
}

func (c *Collection) sweepHoles() error {
	c.pool.removal.Lock()
	defer c.pool.removal.Unlock()
	if err := c.markWanted(); err != nil {
		return err
	}
	return c.pool.update(func(tx *kv.Tx) {
		for key, h := range holes.Scan(tx, nil, nil) {
			if !c.isMarked(h.Ref) {
				holes.Delete(tx, key) // nothing lists it any more
			}
		}
		c.pool.store.noteAge(tx)
	})
}

func (c *Collection) sweep(rows []row, isSpared func(row) bool) error {
	c.pool.removal.Lock()
	defer c.pool.removal.Unlock()
	err := c.markWanted()
	var garbage []content.Ref
	for _, r := range rows {
		if err == nil && isSpared(r) {
			err = c.mark(r.ref, false)
		} else if !c.isMarked(r.ref) {
			garbage = append(garbage, r.ref)
			c.census.remove(r.at)
		}
	}
	if err != nil {
		return err
	}
	return c.pool.update(func(tx *kv.Tx) {
		for _, ref := range garbage {
			places.Delete(tx, keyOf(ref))
		}
	})
}

// markWanted marks what has been put or asked about since the last call. The
// caller holds removal, so no such call is half done.
func (c *Collection) markWanted() (err error) {
	c.pool.rows.Lock()
	wanted := c.pool.wanted
	c.pool.wanted = map[content.Ref]bool{}
	c.pool.rows.Unlock()
	for ref := range wanted {
		if err == nil {
			err = c.mark(ref, true) // a commit may name it by now
		}
	}
	return err
}
