package volume

import (
	"errors"
	"maps"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/venus/internal/atlas"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// orphanGrace is how long an orphan that is not open waits for the kernel to
// forget it. An open may be under way that looked its name up just in time.
const orphanGrace = 5 * time.Second

type orphan struct {
	cache.Orphan
	since time.Time
}

func (v *Volume) adopt(effects cache.Effects) {
	for _, o := range effects.Orphans {
		v.orphans[o.Node] = orphan{Orphan: o, since: time.Now()}
	}
	for _, number := range effects.Discarded {
		v.discard(number)
	}
}

// Forget says that the kernel has let go of node.
func (v *Volume) Forget(node Node) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if o, isOrphan := v.orphans[node]; isOrphan {
		o.since = time.Time{}
		v.orphans[node] = o
	}
}

// Tick does what is due at now. Call it a few times a second.
func (v *Volume) Tick(now time.Time) error {
	v.mu.Lock()
	err := errors.Join(v.tendWriters(now), v.flushUses())
	v.expirePartials(now)
	v.liftHolds(func(h hold) bool { return now.After(h.until) })
	v.mu.Unlock()
	// Writes with passthrough take their room without asking.
	return errors.Join(err, v.emptyTrash(now.Add(-orphanGrace)), v.config.Space.Trim())
}

// EmptyTrash implements space.Tenant.
func (v *Volume) EmptyTrash() error {
	v.pressPartials()
	return v.emptyTrash(time.Now())
}

// emptyTrash deletes the blobs that no program can reach, giving up the
// orphans from before the given time.
func (v *Volume) emptyTrash(before time.Time) error {
	v.mu.Lock()
	if err := v.dropOrphans(before); err != nil {
		v.mu.Unlock()
		return err
	}
	doomed := v.discarded
	v.discarded = map[uint64]bool{}
	for _, o := range v.orphans {
		if doomed[o.Copy.Blob] {
			delete(doomed, o.Copy.Blob)
			v.discarded[o.Copy.Blob] = true
		}
	}
	v.mu.Unlock()
	if len(doomed) == 0 {
		return nil
	}
	// Should the power fail, no surviving row may need a blob that is gone.
	err := v.config.DB.Sync()
	for number := range doomed {
		if err == nil {
			err = v.config.Blobs.Remove(number)
		}
	}
	if err == nil { // a large file has too many chunks for a hold of the lock
		err = v.chart(func(tx *kv.Tx) {
			for number := range doomed {
				atlas.Forget(tx, number)
			}
		})
	}
	defer v.config.Space.Changed.Raise()
	v.mu.Lock()
	defer v.mu.Unlock()
	if err != nil {
		maps.Copy(v.discarded, doomed)
		return err
	}
	return v.update(func(c *cache.Cache) error {
		for number := range doomed {
			v.forgetBlob(c, number)
		}
		return nil
	})
}
