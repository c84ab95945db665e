package chunkstore

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
)

// Census is the bytes of a pool's chunks, without their records' headers.
type Census struct {
	// Needed chunks are marked. Dead ones were needed once. Pending ones have been
	// put or asked about since, or were never needed: a commit may yet name them.
	Needed, Dead, Pending int64
}

func (c *Census) remove(at place) {
	if at.Died > 0 {
		c.Dead -= at.bytes()
	} else {
		c.Pending -= at.bytes()
	}
}

// Limits say which of the chunks that are not needed a sweep spares. Those
// that were last put or asked about longest ago go first.
type Limits struct {
	// Dead is passed by the rest of the version in which it is reached, so that can still be read.
	Dead int64
	// Linger is for how long dead chunks stay, from the collection that found them so.
	Linger  time.Duration
	Pending int64
	// Grace is for how long pending chunks stay, from when they were last put or asked about.
	Grace time.Duration
}

// use is a chunk that is not needed.
type use struct {
	wanted time.Duration
	bytes  int64
}

func (at place) bytes() int64 { return int64(at.Length - headerSize) }

// Retire tells the collection of a version that a commit has named. What is not marked of it is dead.
func (c *Collection) Retire(ref content.Ref) error {
	c.pool.removal.RLock()
	defer c.pool.removal.RUnlock()
	return c.retire(ref)
}

func (c *Collection) retire(ref content.Ref) error {
	if c.isMarked(ref) || c.retired[ref] {
		return nil
	}
	if c.retired[ref] = true; ref.Level == 0 {
		return nil
	}
	children, err := c.pool.children(ref)
	if errors.Is(err, content.ErrMissing) {
		return nil
	}
	for _, child := range children {
		if err == nil {
			err = c.retire(child)
		}
	}
	return err
}

// Survey counts the chunks, once all have been marked and retired. It notes in the index
// which have been committed, and which have died.
func (c *Collection) Survey(ctx context.Context) (Census, error) {
	err := c.pool.eachRow(ctx, nil, func(rows []row) error {
		var changed []row
		for _, r := range rows {
			if at := c.count(r); at != r.at {
				changed = append(changed, row{r.ref, at})
			}
		}
		if len(changed) == 0 {
			return nil
		}
		return c.pool.update(func(tx *kv.Tx) {
			for _, r := range changed {
				if at, found := lookup(tx, r.ref); found && at.Wanted == r.at.Wanted {
					at.Committed, at.Died = r.at.Committed, r.at.Died
					places.Put(tx, keyOf(r.ref), at)
				}
			}
		})
	})
	c.retired = nil
	return c.census, err
}

// count adds a chunk to the census, and returns its row as it should be.
func (c *Collection) count(r row) place {
	switch at := &r.at; {
	case c.isMarked(r.ref):
		c.census.Needed += at.bytes()
		at.Committed, at.Died = true, 0
	case at.Committed || c.retired[r.ref]:
		c.census.Dead += at.bytes()
		c.dead = append(c.dead, use{at.Wanted, at.bytes()})
		at.Committed, at.Died = true, cmp.Or(at.Died, c.began)
	default:
		c.census.Pending += at.bytes()
		c.pending = append(c.pending, use{at.Wanted, at.bytes()})
	}
	return r.at
}

// spare returns a function that reports whether a chunk stays although it is not marked.
func (c *Collection) spare(limits Limits) func(row) bool {
	deadFrom, pendingFrom := horizon(c.dead, limits.Dead), horizon(c.pending, limits.Pending)
	isCrowded := c.census.Pending > limits.Pending
	now := c.pool.store.age()
	return func(r row) bool {
		if r.at.Died > 0 {
			return r.at.Wanted >= deadFrom && now-r.at.Died < limits.Linger
		}
		if isCrowded && r.ref.Level > 0 {
			return false // it would keep all that is below it, and is cheap to send again
		}
		return r.at.Wanted >= pendingFrom && c.began-r.at.Wanted <= limits.Grace
	}
}

// horizon returns the time from which on the uses take no more than so many bytes.
func horizon(uses []use, bytes int64) time.Duration {
	slices.SortFunc(uses, func(a, b use) int { return cmp.Compare(b.wanted, a.wanted) })
	for _, u := range uses {
		if bytes -= u.bytes; bytes < 0 {
			return u.wanted + 1
		}
	}
	return math.MinInt64
}
