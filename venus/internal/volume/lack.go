package volume

import (
	"context"
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/hoarding"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// lacked holds, by path, what programs wanted while Vice could not be reached.
const lacked kv.Table[tree.Kind] = 'A'

// missRetry is how often a program that waits for Vice tries anyway.
const missRetry = time.Second

// serveMiss runs fetch for a program that lacks an object.
func (v *Volume) serveMiss(ctx context.Context, id tree.ID, fetch func() error) error {
	v.missed.Add(1)
	return v.awaitVice(ctx, id, fetch)
}

// awaitVice runs fetch. If Vice cannot be reached it notes that the object is lacking,
// and then fails or waits, as the volume's onMiss says.
func (v *Volume) awaitVice(ctx context.Context, id tree.ID, fetch func() error) error {
	for isNoted := false; ; isNoted = true {
		heard := v.Doubted.Next()
		err := fetch()
		if !errors.Is(err, protocol.ErrUnavailable) {
			return err
		}
		if !isNoted {
			v.missedOffline.Add(1)
			if failure := v.noteLack(id); failure != nil {
				v.config.Logger.Warn("cannot record a miss", "error", failure)
			}
		}
		if v.Settings().OnMiss != protocol.WaitOnMiss {
			return err
		}
		if call, isCall := ctx.(interface{ HeedAnySignal() }); isCall {
			call.HeedAnySignal()
		}
		select {
		case <-heard:
		case <-time.After(missRetry):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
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

// Misses returns what programs have lacked while offline.
func (v *Volume) Misses() (uses hoarding.Uses, err error) {
	err = v.read(func(c *cache.Cache) error {
		for path, kind := range lacked.Scan(c.Tx(), nil, nil) {
			if kind == tree.Dir {
				uses.Dirs = append(uses.Dirs, string(path))
			} else {
				uses.Files = append(uses.Files, string(path))
			}
		}
		uses.IsPartial = c.Totals.Lacked == hoarding.MaxMisses
		return nil
	})
	return uses, err
}

// ClearMisses forgets what Misses returns.
func (v *Volume) ClearMisses() error {
	return v.write(func(c *cache.Cache) error {
		for path := range lacked.Scan(c.Tx(), nil, nil) {
			lacked.Delete(c.Tx(), path)
		}
		c.Totals.Lacked = 0
		return nil
	})
}
