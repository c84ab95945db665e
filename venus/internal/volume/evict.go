package volume

import (
	"errors"
	"maps"
	"time"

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
		v.discarded[number] = true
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
	v.liftHolds(func(h hold) bool { return now.After(h.until) })
	v.mu.Unlock()
	// Writes with passthrough take their room without asking.
	return errors.Join(err, v.emptyTrash(now.Add(-orphanGrace)), v.config.Space.Trim())
}

// flushUses writes down which copies have been used, in one transaction so that
// reading a file needs none.
func (v *Volume) flushUses() error {
	if len(v.used) == 0 {
		return nil
	}
	defer clear(v.used)
	return v.update(func(c *cache.Cache) error {
		for node, used := range v.used {
			if e := c.ByNode(node); e != nil && e.Copy.Exists() {
				held := e.Copy
				held.Used = used
				c.SetCopy(e, held)
			}
		}
		return nil
	})
}

// EmptyTrash implements space.Tenant.
func (v *Volume) EmptyTrash() error { return v.emptyTrash(time.Now()) }

// emptyTrash deletes the containers that no program can reach, giving up the
// orphans from before the given time.
func (v *Volume) emptyTrash(before time.Time) error {
	v.mu.Lock()
	doomed := v.discarded
	v.discarded = map[uint64]bool{}
	maps.DeleteFunc(v.orphans, func(node Node, o orphan) bool { return v.files[node] == nil && !o.since.After(before) })
	for _, o := range v.orphans {
		if doomed[o.Copy.Container] {
			delete(doomed, o.Copy.Container)
			v.discarded[o.Copy.Container] = true
		}
	}
	v.mu.Unlock()
	if len(doomed) == 0 {
		return nil
	}
	// Should the power fail, no surviving row may need a container that is gone.
	err := v.config.DB.Sync()
	for number := range doomed {
		if err == nil {
			err = v.config.Containers.Remove(number)
		}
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
			c.Untrash(number)
		}
		return nil
	})
}

// Usage implements space.Tenant.
func (v *Volume) Usage() (total, unsent int64) {
	growth := v.growth.Load()
	return v.bytes.Load() + growth, v.unsentBytes.Load() + growth
}

// IsDraining implements space.Tenant.
func (v *Volume) IsDraining() bool { return v.sending.Load() && v.config.Uplink.IsConnected() }

func (v *Volume) mayEvict(c *cache.Cache, e *cache.Entry) bool {
	return v.files[e.Node] == nil && !v.isBound(c, e)
}

// Oldest implements space.Tenant.
func (v *Volume) Oldest() (used uint64, has bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	err := errors.Join(v.flushUses(), v.view(func(c *cache.Cache) error {
		for e := range c.LeastRecent() {
			if used, has = e.Copy.Used, v.mayEvict(c, e); has {
				break
			}
		}
		return nil
	}))
	return used, has && err == nil
}

// Evict implements space.Tenant.
func (v *Volume) Evict(bytes int64, upTo uint64) error {
	const most = 4096 // in one hold of the lock
	return v.write(func(c *cache.Cache) error {
		c.Watch()
		n := 0
		for e := range c.LeastRecent() {
			if bytes <= 0 || e.Copy.Used > upTo || n == most {
				break
			}
			if v.mayEvict(c, e) {
				bytes, n = bytes-e.Copy.Bytes, n+1
				c.SetCopy(e, cache.Copy{})
			}
		}
		return nil
	})
}
