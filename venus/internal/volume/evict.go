package volume

import (
	"errors"
	"time"
)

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
	return errors.Join(err, v.EndStepIfOver(v.remote.Lifetime()), v.emptyTrash(now, false), v.config.Space.Trim())
}

// EmptyTrash implements space.Tenant.
func (v *Volume) EmptyTrash() error {
	v.meta.Lock()
	v.Fetcher.PressPartials(time.Now())
	v.meta.Unlock()
	return v.emptyTrash(time.Now(), true)
}

// isInUse reports whether node is open, on a blob or as a stream. The caller holds the lock, if only to read.
func (v *Volume) isInUse(node Node) bool { return v.files.IsOpen(node) || v.streams.Has(node) }

// emptyTrash deletes the blobs that no program can reach. needsRoom is as for DropOrphans.
func (v *Volume) emptyTrash(now time.Time, needsRoom bool) error {
	v.meta.Lock()
	err := v.files.DropOrphans(now, needsRoom, v.isInUse)
	v.meta.Unlock()
	if err != nil {
		return err
	}
	return v.trash.Empty(v.files.BlobsInUse)
}
