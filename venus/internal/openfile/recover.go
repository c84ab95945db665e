package openfile

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Handle is an open that a program has made with an earlier process, and has yet to release.
type Handle struct {
	Node   cache.Node
	Access Access
	// IsPassthrough is set if the kernel has been given the blob.
	IsPassthrough bool
}

// Recover picks up the files that the last process had open. It opens those of handles
// again, and treats the others as if their programs had lost their handles. It returns the
// files that are open for reading, and have newer versions.
func (t *Table) Recover(handles []Handle) (outdated []tree.ID, err error) {
	renewals := map[cache.Node]renewal{}
	err = t.config.Mount.Update(func(tx *kv.Tx) {
		t.loadOrphans(tx)
		for key, r := range renewalRows.Scan(tx, nil, nil) {
			renewals[cache.Node(kv.NumberOf(key))] = r
		}
	})
	var marked []cache.Node
	if err == nil {
		err = t.meta.Update(func(c *cache.Cache) error {
			markLastStore(c)
			marked = c.Writing()
			return nil
		})
	}
	if err != nil {
		return nil, err
	}

	for _, h := range handles {
		// One file that is lost must not cost programs all their others.
		if err := t.reopen(h); err != nil {
			t.config.Logger.Error("cannot open again a file that a program has open", "inode", h.Node, "error", err)
		}
	}
	for node, o := range t.orphans {
		if !t.IsOpen(node) { // its blob may be gone
			o.Copy = cache.Copy{}
			t.orphans[node] = o
		}
	}
	for node, r := range renewals {
		if err := t.resumeRenewal(node, r); err != nil {
			t.config.Logger.Error("cannot update a file that a program has open", "inode", node, "error", err)
		}
	}
	first := t.meta.Extent().Last + 1
	for _, node := range marked {
		if err := t.recoverWrites(node); err != nil {
			return nil, err
		}
	}
	err = t.meta.Update(func(c *cache.Cache) (err error) {
		c.Log.Cross(first) // the order of those writes is unknown, so they go together
		outdated, err = t.undoExtensions(c)
		return err
	})
	return outdated, err
}

// markLastStore marks the file of the log's last record, which a crash may have kept from
// being sealed. Once sent, it would look damaged.
func markLastStore(c *cache.Cache) {
	last, _ := c.Log.Get(c.Log.Extent().Last)
	if e := c.Entry(last.Record.Object); e != nil && e.View().Kind == tree.File && e.Copy.Unsent {
		mark, _ := c.Mark(e.Node)
		c.SetMark(e.Node, mark)
	}
}

func (t *Table) reopen(h Handle) error {
	f, err := t.restore(h.Node)
	if err == nil && h.Access.Write {
		err = t.openWriter(f)
	}
	if err != nil {
		return errors.Join(err, t.closeIfUnused(f))
	}
	t.recognize(f, h.Access, f.all == 0)
	f.addHandles(h.Access, +1)
	f.isPassthrough = h.IsPassthrough
	// While a handle can write the blob, nothing shows whether a mapping can too.
	if h.IsPassthrough && h.Access.Write {
		t.loseSight(f)
	}
	t.config.Mount.Tell(cache.Invalidation{Nodes: []cache.Placed{{Node: h.Node}}})
	return nil
}

// restore opens a file, unless it is open, in the state that its mark and its seal tell.
func (t *Table) restore(node cache.Node) (*file, error) {
	if f := t.files[node]; f != nil {
		return f, nil
	}
	var (
		held     = t.orphans[node].Copy
		mark     cache.Mark
		isMarked bool
		// isFollowed is set if anything has been logged since the file's creation.
		isFollowed bool
	)
	err := t.meta.View(func(c *cache.Cache) error {
		mark, isMarked = c.Mark(node)
		if e := c.ByNode(node); e != nil {
			held, isFollowed = e.Copy, c.Log.Ledger(e.ID()).Create < c.Log.Extent().Last
			if mark.Draft != 0 {
				held.Size = e.Size()
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if mark.Draft != 0 {
		held = cache.Copy{Blob: mark.Draft, Size: held.Size}
	}
	reader, err := t.config.Blobs.Open(held.Blob)
	if err != nil {
		return nil, err
	}
	onDisk, err := reader.State()
	if err != nil {
		return nil, errors.Join(err, reader.Close())
	}

	f := t.newFile(node, held, reader)
	if !isMarked {
		return f, nil
	}
	f.mark, f.openedAt, f.isOvertaken = mark, time.Now(), mark.IsNew && isFollowed
	switch {
	case mark.Draft != 0 || mark.IsNew:
		t.config.Trash.Reclaim(mark.Draft)
		f.step(rewriting)
	case !onDisk.IsSealedAt(held.Size):
		f.step(overwriting)
	}
	if f.state() == overwritten || f.state() == drafted && onDisk.Size > 0 {
		f.writtenAt, f.isEdited = time.Now(), true
	}
	if mark.HasFailed {
		f.step(failing)
		f.failure, f.failedAt = syscall.ENOSPC, nowhere
	}
	t.measure(f, onDisk)
	return f, nil
}

// recoverWrites deals with a marked file, unless its writers have been resumed. A program
// that has outlived Venus may still write it through a mapping.
func (t *Table) recoverWrites(node cache.Node) error {
	if f := t.files[node]; f != nil && f.writers > 0 {
		return nil
	}
	_, isOrphan := t.orphans[node]
	var isKnown bool
	err := t.meta.View(func(c *cache.Cache) error {
		isKnown = c.ByNode(node) != nil || isOrphan && t.IsOpen(node)
		return nil
	})
	var f *file
	if err == nil && isKnown {
		f, err = t.restore(node)
	}
	if !isKnown || errors.Is(err, fs.ErrNotExist) { // the disk may have lost it
		return t.meta.Update(func(c *cache.Cache) error {
			c.Unmark(node)
			return nil
		})
	} else if err != nil {
		return err
	}
	if f.isMapped() {
		f.isPassthrough = true
		t.loseSight(f)
	}
	return errors.Join(t.abandon(f), t.closeIfUnused(f))
}

// undoExtensions cuts off what a crash has left of additions to copies that are only being
// read. They are fetched again.
func (t *Table) undoExtensions(c *cache.Cache) (outdated []tree.ID, err error) {
	for node, f := range t.files {
		e := c.ByNode(node)
		if e == nil || f.isWritten() || f.state() == torn || e.Copy.Unsent {
			continue
		}
		if e.IsStale() {
			outdated = append(outdated, e.ID())
		}
		if onDisk, err := f.reader.Load().State(); err != nil || onDisk.Size <= e.Copy.Size {
			continue
		}
		if err := t.config.Blobs.CutAndSeal(f.blob, e.Copy.Size); err != nil {
			return nil, fmt.Errorf("cutting a copy back to its version: %w", err)
		}
	}
	return outdated, nil
}
