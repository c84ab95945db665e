package volume

import (
	"errors"
	"time"
)

// orphanGrace is how long an orphan that is not open waits for the kernel to
// forget it. An open may be under way that looked its name up just in time.
const orphanGrace = 5 * time.Second

// Forget says that the kernel has let go of node.
func (v *Volume) Forget(node Node) {
	v.meta.Lock()
	defer v.meta.Unlock()
	v.files.Forget(node)
}

// Tick does what is due at now. Call it a few times a second.
func (v *Volume) Tick(now time.Time) error {
	v.meta.Lock()
	err := errors.Join(v.files.Tick(now), v.inodes.DropAliases(), v.Uses.Flush())
	v.Fetcher.ExpirePartials(now)
	v.meta.Unlock()
	v.Outbox.Tick(now)
	// Writes to a mapping that Venus cannot see take their room without asking.
	return errors.Join(err, v.EndStepIfOver(v.remote.Lifetime()), v.emptyTrash(now.Add(-orphanGrace)), v.config.Space.Trim())
}

// EmptyTrash implements space.Tenant.
func (v *Volume) EmptyTrash() error {
	v.meta.Lock()
	v.Fetcher.PressPartials(time.Now())
	v.meta.Unlock()
	return v.emptyTrash(time.Now())
}

// emptyTrash deletes the blobs that no program can reach, giving up the
// orphans from before the given time.
func (v *Volume) emptyTrash(before time.Time) error {
	v.meta.Lock()
	err := v.files.DropOrphans(before, v.streams.Has)
	v.meta.Unlock()
	if err != nil {
		return err
	}
	return v.trash.Empty(v.files.BlobsInUse)
}
