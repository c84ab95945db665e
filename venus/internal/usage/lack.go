package usage

import (
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// lacked holds, by path, what programs wanted while Vice could not be reached.
const lacked kv.Table[tree.Kind] = 'A'

// NoteMiss records the paths of an object that a program cannot have for want of Vice.
func (t *Tracker) NoteMiss(id tree.ID) error {
	return t.meta.Write(func(c *cache.Cache) error {
		o := c.Object(id)
		for _, link := range o.Links {
			path, isKnown := pathOf(c, link)
			if _, isNoted := lacked.Get(c.Tx(), []byte(path)); isKnown && !isNoted && c.Totals.Lacked < hoardspec.MaxMisses {
				lacked.Put(c.Tx(), []byte(path), o.Kind)
				c.Totals.Lacked++
			}
		}
		return nil
	})
}

// Misses returns what programs have lacked while offline.
func (t *Tracker) Misses() (uses hoardspec.Uses, err error) {
	err = t.meta.Read(func(c *cache.Cache) error {
		for path, kind := range lacked.Scan(c.Tx(), nil, nil) {
			if kind == tree.Dir {
				uses.Dirs = append(uses.Dirs, string(path))
			} else {
				uses.Files = append(uses.Files, string(path))
			}
		}
		uses.IsPartial = c.Totals.Lacked == hoardspec.MaxMisses
		return nil
	})
	return uses, err
}

// ClearMisses forgets what Misses returns.
func (t *Tracker) ClearMisses() error {
	return t.meta.Write(func(c *cache.Cache) error {
		for path := range lacked.Scan(c.Tx(), nil, nil) {
			lacked.Delete(c.Tx(), path)
		}
		c.Totals.Lacked = 0
		return nil
	})
}
