package openfile

import (
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Venus sees every write but one kind. Once the kernel has a blob for a reader, it maps that
// blob for every later handle too, and tells Venus neither of writes to the mapping nor of
// msync. Such a file is unseen. The blob's seal shows whether it has been written, and a cut
// takes a copy of all of it.

const (
	// unseenAfter is how soon such writes are logged, since they may have been synced.
	unseenAfter = 2 * time.Second
	// copyAttempts is how often a cut tries to copy a file between two writes.
	copyAttempts = 4
)

// loseSight must come before a handle that can map the blob to write it.
func (t *Table) loseSight(f *file) {
	if f.isUnseen {
		return
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	f.isUnseen, f.checkedAt, f.lastOrigin = true, t.meta.Extent().Last, nil
	tracked := t.tracker.Track(f.blob)
	tracked.LoseTrack()
	tracked.Release()
}

// forgetOrigin must come before loseSight, since a cut may seal the blob over writes that were never logged.
func (t *Table) forgetOrigin(node cache.Node) error {
	return t.meta.Update(func(c *cache.Cache) error {
		if e := c.ByNode(node); e != nil && e.Copy.Origin != nil {
			held := e.Copy
			held.Origin = nil
			c.SetCopy(e, held)
		}
		return nil
	})
}

func (f *file) hasUnseenWrites() bool {
	if !f.isUnseen {
		return false
	}
	onDisk, err := f.reader.Load().State()
	return err != nil || !onDisk.IsSealedAt(f.size)
}

// isMapped reports whether a mapping has outlived the handles of an unseen file. Venus's own
// descriptor for writing must be closed.
func (f *file) isMapped() bool {
	isMapped, _ := f.reader.Load().HasWriters() // without leases the kernel is given no blob
	return isMapped
}

// lookForUnseenWrites needs f.writing held.
func (t *Table) lookForUnseenWrites(f *file, now time.Time) {
	onDisk, err := f.reader.Load().State()
	if err != nil {
		return
	}
	t.measure(f, onDisk)
	hasWrites := !onDisk.IsSealedAt(f.size) && (!f.state().isDraft() || onDisk.Size > 0)
	if hasWrites && f.writtenAt.IsZero() {
		f.writtenAt = now
	}
}

// pinUnseen copies a blob at a moment when nothing writes it. A store of it is in the log.
func (t *Table) pinUnseen(f *file) (*blob.Version, error) {
	reader := f.reader.Load()
	for range copyAttempts {
		// In this order, a write either is in the copy or breaks the seal.
		if err := errors.Join(reader.Seal(), reader.ArmMappings()); err != nil {
			return nil, err
		}
		before, err := reader.State()
		if err != nil {
			return nil, err
		}
		version, err := t.tracker.PinCopy(f.blob, before.Size)
		if err != nil {
			return nil, err
		}
		if after, err := reader.State(); err == nil && after.IsSealedAt(before.Size) {
			return version, nil
		}
		version.Release()
	}
	return nil, content.ErrChanged
}
