package volume

import (
	"cmp"
	"sync"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// uses are the first and the last of a file's since the store was told. It takes both
// to see that a program has come back to it.
type uses struct{ first, last uint64 }

// noteUse says that a program has opened a file. The caller holds v.mu.
func (v *Volume) noteUse(node Node) {
	now := v.config.Space.Use()
	v.used[node] = uses{first: cmp.Or(v.used[node].first, now), last: now}
	v.noteHit(node)
}

// visits are the directories that programs have looked into since the store was told.
type visits struct {
	mu   sync.Mutex
	dirs map[tree.ID]bool
}

// noteVisit says that a program has looked into a directory. The caller holds v.mu,
// if only to read.
func (v *Volume) noteVisit(dir *cache.Entry) {
	v.visits.mu.Lock()
	defer v.visits.mu.Unlock()
	if v.visits.dirs == nil {
		v.visits.dirs = map[tree.ID]bool{}
	}
	v.visits.dirs[dir.ID()] = true
}

// flushUses writes down what has been used, in one transaction so that reading
// needs none. The caller holds v.mu.
func (v *Volume) flushUses() error {
	if len(v.used)+len(v.visits.dirs) == 0 {
		return nil
	}
	defer clear(v.used)
	defer clear(v.visits.dirs)
	return v.update(func(c *cache.Cache) error {
		policy := v.config.Space.Policy
		for node, used := range v.used {
			if e := c.ByNode(node); e != nil {
				c.SetStanding(e, policy.Use(policy.Use(e.Standing, used.first), used.last))
				for _, spy := range v.spies {
					spy.note(e.ID())
				}
			}
		}
		if len(v.visits.dirs) == 0 {
			return nil
		}
		now := v.config.Space.Use()
		for id := range v.visits.dirs {
			if e := c.Entry(id); e != nil {
				standing := e.Standing
				standing.Used = now
				c.SetStanding(e, standing)
			}
		}
		return nil
	})
}
