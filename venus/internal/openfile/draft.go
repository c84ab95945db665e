package openfile

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// The draft of a rewrite has a blob of its own, which stays in the trash until it is
// published. The file's copy is the old version until then, for the log and after a crash.

// openDraft starts to rewrite a file that is not open. Its copy becomes held.
func (t *Table) openDraft(node cache.Node, held cache.Copy) (*file, error) {
	var size int64
	number, draft, err := t.createDraft(node, func(c *cache.Cache, e *cache.Entry) {
		if size = e.View().Content.Size; held.Exists() {
			size = held.Size
		}
		c.SetCopy(e, held)
	})
	if err != nil {
		return nil, err
	}
	f := t.newFile(node, cache.Copy{Size: size}, draft)
	t.adoptDraft(f, number, draft)
	return f, nil
}

// createDraft makes an empty blob, and marks it as a file's draft.
func (t *Table) createDraft(node cache.Node, prepare func(*cache.Cache, *cache.Entry)) (number uint64, draft *blob.File, err error) {
	err = t.meta.Update(func(c *cache.Cache) (err error) {
		prepare(c, c.ByNode(node))
		number = c.NextNumber()
		c.Reserve(number)
		c.SetMark(node, cache.Mark{Draft: number})
		draft, err = t.config.Blobs.Create(number)
		return err
	})
	if err != nil && draft != nil {
		err = errors.Join(err, draft.Close())
	}
	return number, draft, err
}

// adoptDraft has the handles of f use a new draft. The caller holds f.writing, if f is in use.
func (t *Table) adoptDraft(f *file, number uint64, draft *blob.File) {
	f.reader.Store(draft)
	f.blob, f.writer, f.tracked, f.counted = number, draft, t.tracker.Track(number), 0
	f.mark, f.flushedAt, f.writtenAt = cache.Mark{Draft: number}, time.Time{}, time.Time{}
	f.step(rewriting)
	t.measure(f, blob.State{})
}

// rewrite starts a draft of an open file, unless it is one or must be changed in place.
// The caller does not hold the lock, and goes on to empty the file.
func (t *Table) rewrite(ctx context.Context, f *file) error {
	t.meta.Lock()
	// Undoing a truncation of SQLite's journal would take a commit back.
	if f.state().isDraft() || f.isOrphan.Load() || f.isIndex || f.isDatabase && f.editors > 0 {
		t.meta.Unlock()
		return nil
	}
	if f.isPassthrough {
		t.meta.Unlock()
		if err := t.rewriteInPlace(ctx, f); err != nil {
			return err
		}
		// Until the disk knows of the copy, emptying the blob would destroy the old version.
		return t.config.Sync()
	}
	defer t.meta.Unlock()
	f.writing.Lock()
	defer f.writing.Unlock()
	if err := t.publishPaused(f, false); err != nil {
		return err
	}
	number, draft, err := t.createDraft(f.node, func(*cache.Cache, *cache.Entry) {})
	if err != nil {
		return err
	}
	reader, writer := f.reader.Load(), f.writer
	f.tracked.Release()
	t.adoptDraft(f, number, draft)
	if writer != reader {
		err = writer.Close()
	}
	return errors.Join(err, reader.Close())
}

// rewriteInPlace is rewrite for a blob that the kernel reads by itself, and so must stay the
// one that programs see. That becomes the draft, and the old version is copied to another.
func (t *Table) rewriteInPlace(ctx context.Context, f *file) error {
	old, version, number, err := t.pinForCopy(f)
	if version == nil {
		return err
	}

	release, err := t.config.Room.Reserve(ctx, old.Bytes, 0)
	if err == nil {
		defer release()
		err = t.copyVersion(version, number)
	}
	version.Release()

	t.meta.Lock()
	defer t.meta.Unlock()
	if err == nil {
		err = t.swapCopy(f, old, number)
	}
	if f.mark.Draft == 0 {
		t.config.Trash.Discard(number)
	}
	return err
}

// pinForCopy publishes and pins an open file, and sets a blob aside for a copy of it. An
// orphan gets no version.
func (t *Table) pinForCopy(f *file) (old cache.Copy, version *blob.Version, number uint64, err error) {
	t.meta.Lock()
	defer t.meta.Unlock()
	f.writing.Lock()
	defer f.writing.Unlock()
	if err := t.publishPaused(f, false); err != nil {
		return old, nil, 0, err
	}
	err = t.meta.Update(func(c *cache.Cache) error {
		if e := c.ByNode(f.node); e != nil && e.Copy.Exists() {
			old, number = e.Copy, c.NextNumber()
			c.Reserve(number)
		}
		return nil
	})
	if err != nil || !old.Exists() {
		return old, nil, 0, err
	}
	return old, t.tracker.Pin(old.Blob, old.Size), number, nil
}

func (t *Table) copyVersion(version *blob.Version, number uint64) error {
	out, err := t.config.Blobs.Create(number)
	if err != nil {
		return err
	}
	return errors.Join(version.CopyTo(out), out.Seal(), out.Close())
}

// swapCopy makes the blob number, which holds the version old, a file's copy. The blob that
// is open becomes its draft. If the file has been logged again meanwhile, nothing changes.
func (t *Table) swapCopy(f *file, old cache.Copy, number uint64) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	var isSwapped bool
	err := t.meta.Update(func(c *cache.Cache) error {
		e := c.ByNode(f.node)
		if isSwapped = e != nil && e.Copy.Blob == old.Blob && e.Copy.Mtime == old.Mtime && e.Copy.Size == old.Size; !isSwapped {
			return nil
		}
		held := e.Copy
		held.Blob = number
		t.config.Unsynced.Logged(t.config.Blobs, number)
		c.Untrash(number)
		c.SetCopy(e, held)
		c.Untrash(f.blob)
		c.Reserve(f.blob)
		c.SetMark(f.node, cache.Mark{Draft: f.blob})
		return nil
	})
	if err != nil || !isSwapped {
		return err
	}
	t.config.Trash.Reclaim(f.blob)
	f.mark, f.counted, f.writtenAt = cache.Mark{Draft: f.blob}, 0, time.Time{}
	f.step(rewriting)
	t.measure(f, f.onDisk)
	return nil
}

func (t *Table) setMark(f *file, mark cache.Mark) error {
	if mark == f.mark {
		return nil
	}
	err := t.meta.Update(func(c *cache.Cache) error {
		c.SetMark(f.node, mark)
		return nil
	})
	if err == nil {
		f.mark = mark
	}
	return err
}

// keepDraft has a rewrite count as finished if its programs lose their handles.
func (t *Table) keepDraft(f *file) error {
	mark := f.mark
	mark.IsKept, f.flushedAt = mark.Draft != 0, time.Time{}
	return t.setMark(f, mark)
}

// Closing must come before the record of a handle is removed for its Release. A crash in
// between would otherwise take a rewrite that is finished for one that was interrupted.
func (t *Table) Closing(node cache.Node, access Access) error {
	if f := t.files[node]; f != nil && access.Truncate && f.rewriters == 1 {
		return t.keepDraft(f)
	}
	return nil
}

// Flush says that a program has closed a descriptor that can write, perhaps one of several
// copies. It fails if what the program has written will not be kept, and otherwise reports
// whether there is anything to publish.
//
// The release of the last copy comes only after close has returned. So that it cannot be lost
// in a crash, a draft counts as finished until AwaitedRelease says that none has come.
func (t *Table) Flush(node cache.Node) (hasWrites bool, err error) {
	f := t.files[node]
	if f == nil {
		return false, nil
	}
	f.writing.Lock()
	err, hasWrites = f.trouble(), !f.writtenAt.IsZero() || f.hasUnseenWrites()
	f.writing.Unlock()
	if err != nil || !hasWrites || f.mark.Draft == 0 || f.mark.IsKept && f.flushedAt.IsZero() {
		return hasWrites, err
	}
	err = t.keepDraft(f)
	f.flushedAt = time.Now()
	return hasWrites, err
}

// AwaitedRelease says that no release has followed the flushes up to a time. Those closed
// only copies of a descriptor, so the draft is unfinished again.
func (t *Table) AwaitedRelease(node cache.Node, flushedBy time.Time) error {
	f := t.files[node]
	if f == nil || f.flushedAt.IsZero() || f.flushedAt.After(flushedBy) {
		return nil
	}
	mark := f.mark
	mark.IsKept, f.flushedAt = false, time.Time{}
	return t.setMark(f, mark)
}

// trouble returns why the file's writes cannot be kept, or nil. The caller holds f.writing.
func (f *file) trouble() error {
	switch f.state() {
	case torn:
		return syscall.EIO
	case failed:
		return f.failure
	default:
		return nil
	}
}

// fail notes that a change at offset, or nowhere, has failed. The first place counts.
func (t *Table) fail(f *file, offset int64, failure error) {
	f.writing.Lock()
	isFirst := f.state() == drafted || f.state() == failed && f.failedAt == nowhere
	f.writing.Unlock()
	if f.editors > 0 || !isFirst {
		return
	}
	if errors.Is(failure, context.Canceled) {
		failure = syscall.EIO
	}
	f.writing.Lock()
	f.step(failing)
	f.failure, f.failedAt = failure, offset
	f.writing.Unlock()
	t.noteFailed(f)
}

// noteFailed tells the next process whether a draft has failed.
func (t *Table) noteFailed(f *file) {
	mark := f.mark
	mark.HasFailed = f.state() == failed
	if err := t.setMark(f, mark); err != nil {
		t.config.Logger.Error("cannot note the failure of a write", "error", err)
	}
}

// undo gives up a draft that has failed, and has no writer left. A rewritten file goes back
// to its old version. A new file is removed if it has nothing, or more than its volume takes.
// publishLast must follow.
func (t *Table) undo(f *file) error {
	isUnwanted := f.onDisk.Size == 0 || t.excess() > 0
	return t.meta.Update(func(c *cache.Cache) error {
		c.Watch()
		switch e := c.ByNode(f.node); {
		case e == nil:
		case f.mark.IsNew && isUnwanted:
			return t.config.Perform(c, tree.Record{Op: tree.OpRemove, Object: e.ID(), Kind: tree.File, From: e.View().Links[0]})
		case f.mark.IsNew:
		case f.all > 0:
			c.Renumber(e, e.View()) // its readers keep the draft
		default:
			t.dropDraft(c, f)
		}
		return nil
	})
}

// dropDraft discards the draft of a file that nobody has open.
func (t *Table) dropDraft(c *cache.Cache, f *file) {
	c.Untrash(f.blob)
	c.Discard(f.blob, f.onDisk.Bytes)
	c.Unmark(f.node)
	t.config.Mount.Invalidate(c, cache.Invalidation{Nodes: []cache.Placed{{Node: f.node}}, Pages: []cache.Node{f.node}})
	t.meta.WhenDone(func(committed bool) {
		if committed {
			f.writing.Lock()
			defer f.writing.Unlock()
			f.mark, f.isUnseen = cache.Mark{}, false
			f.step(publishing)
		}
	})
}
