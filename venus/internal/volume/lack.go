package volume

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/hoarding"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// lacked holds, by path, what programs wanted while Vice could not be reached.
const lacked kv.Table[tree.Kind] = 'A'

// serveMiss runs fetch for a program that lacks an object. If Vice cannot be reached
// it notes the miss.
func (v *Volume) serveMiss(_ context.Context, id tree.ID, fetch func() error) error {
	err := fetch()
	if errors.Is(err, protocol.ErrUnavailable) {
		if failure := v.noteLack(id); failure != nil {
			v.config.Logger.Warn("cannot record a miss", "error", failure)
		}
	}
	return err
}

func (v *Volume) noteLack(id tree.ID) error {
	return v.write(func(c *cache.Cache) error {
		o := c.Object(id)
		for _, link := range o.Links {
			path, isKnown := pathOf(c, link)
			if _, isNoted := lacked.Get(c.Tx(), []byte(path)); isKnown && !isNoted && c.Totals.Lacked < hoarding.MaxMisses {
				lacked.Put(c.Tx(), []byte(path), o.Kind)
				c.Totals.Lacked++
			}
		}
		return nil
	})
}

// Misses returns what programs have lacked while offline, and forgets it if told to.
func (v *Volume) Misses(forget bool) (uses hoarding.Uses, err error) {
	err = v.write(func(c *cache.Cache) error {
		for path, kind := range lacked.Scan(c.Tx(), nil, nil) {
			if kind == tree.Dir {
				uses.Dirs = append(uses.Dirs, string(path))
			} else {
				uses.Files = append(uses.Files, string(path))
			}
			if forget {
				lacked.Delete(c.Tx(), path)
			}
		}
		if uses.IsPartial = c.Totals.Lacked == hoarding.MaxMisses; forget {
			c.Totals.Lacked = 0
		}
		return nil
	})
	return uses, err
}
