// Package usage notes what programs use of a volume, and what they lack while it is
// offline. That ranks the cache's objects, and tells people what to hoard.
package usage

import (
	"cmp"
	"errors"
	"sync"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// Tracker has the uses of one volume. The volume's lock guards it.
type Tracker struct {
	meta  *metadata.Store
	space *space.Space
	mint  *tree.Mint

	// used holds the files that the store has yet to hear of.
	used   map[cache.Node]uses
	visits visits
	spies  []*spy
	onOpen []func(cache.Node)
}

// New returns a Tracker that has noted nothing yet.
func New(meta *metadata.Store, space *space.Space, mint *tree.Mint) *Tracker {
	return &Tracker{meta: meta, space: space, mint: mint, used: map[cache.Node]uses{}}
}

// OnOpen has NoteOpen call hook. Call it before the first open.
func (t *Tracker) OnOpen(hook func(cache.Node)) { t.onOpen = append(t.onOpen, hook) }

// uses are the first and the last of a file's since the store was told. It takes both
// to see that a program has come back to it.
type uses struct{ first, last uint64 }

// NoteOpen says that a program has opened a file. The caller holds the lock.
func (t *Tracker) NoteOpen(node cache.Node) {
	now := t.space.Use()
	t.used[node] = uses{first: cmp.Or(t.used[node].first, now), last: now}
	for _, hook := range t.onOpen {
		hook(node)
	}
}

// visits are the directories that programs have looked into since the store was told.
type visits struct {
	mu   sync.Mutex
	dirs map[tree.ID]bool
}

// NoteVisit says that a program has looked into a directory. The caller holds the lock,
// if only to read.
func (t *Tracker) NoteVisit(dir *cache.Entry) {
	t.visits.mu.Lock()
	defer t.visits.mu.Unlock()
	if t.visits.dirs == nil {
		t.visits.dirs = map[tree.ID]bool{}
	}
	t.visits.dirs[dir.ID()] = true
}

// Flush writes down what has been used, in one transaction so that reading
// needs none. The caller holds the lock.
func (t *Tracker) Flush() error {
	if len(t.used)+len(t.visits.dirs) == 0 {
		return nil
	}
	defer clear(t.used)
	defer clear(t.visits.dirs)
	return t.meta.Update(func(c *cache.Cache) error {
		policy := t.space.Policy
		for node, used := range t.used {
			if e := c.ByNode(node); e != nil {
				c.SetStanding(e, policy.Use(policy.Use(e.Standing, used.first), used.last))
				for _, spy := range t.spies {
					spy.note(e.ID())
				}
			}
		}
		if len(t.visits.dirs) == 0 {
			return nil
		}
		now := t.space.Use()
		for id := range t.visits.dirs {
			if e := c.Entry(id); e != nil {
				standing := e.Standing
				standing.Used = now
				c.SetStanding(e, standing)
			}
		}
		return nil
	})
}

// ReadRanked is metadata.Store.Read for a look at priorities, which must know of every use.
func (t *Tracker) ReadRanked(read func(*cache.Cache) error) error {
	t.meta.Lock()
	defer t.meta.Unlock()
	return errors.Join(t.Flush(), t.meta.View(read))
}
