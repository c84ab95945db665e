package volume

import (
	"sync"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// noteUse says that a program has opened a file. The caller holds v.mu.
func (v *Volume) noteUse(node Node) {
	v.used[node] = v.config.Space.Use()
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
		for node, used := range v.used {
			if e := c.ByNode(node); e != nil {
				c.SetStanding(e, v.config.Space.Policy.Use(e.Standing, used))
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
