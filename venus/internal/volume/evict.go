package volume

import (
	"errors"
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
}

// Forget says that the kernel has let go of node.
func (v *Volume) Forget(node Node) {
	v.meta.Lock()
	defer v.meta.Unlock()
	if o, isOrphan := v.orphans[node]; isOrphan {
		o.since = time.Time{}
		v.orphans[node] = o
	}
}

// Tick does what is due at now. Call it a few times a second.
func (v *Volume) Tick(now time.Time) error {
	v.meta.Lock()
	err := errors.Join(v.tendWriters(now), v.Uses.Flush())
	v.Fetcher.ExpirePartials(now)
	v.liftHolds(func(h hold) bool { return now.After(h.until) })
	v.meta.Unlock()
	// Writes with passthrough take their room without asking.
	return errors.Join(err, v.emptyTrash(now.Add(-orphanGrace)), v.config.Space.Trim())
}

// EmptyTrash implements space.Tenant.
func (v *Volume) EmptyTrash() error {
	v.Fetcher.PressPartials()
	return v.emptyTrash(time.Now())
}

// emptyTrash deletes the blobs that no program can reach, giving up the
// orphans from before the given time.
func (v *Volume) emptyTrash(before time.Time) error {
	v.meta.Lock()
	err := v.dropOrphans(before)
	v.meta.Unlock()
	if err != nil {
		return err
	}
	return v.trash.Empty(v.orphanBlobs)
}

func (v *Volume) orphanBlobs(yield func(uint64) bool) {
	for _, o := range v.orphans {
		if !yield(o.Copy.Blob) {
			return
		}
	}
}
