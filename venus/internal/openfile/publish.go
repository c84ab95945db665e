package openfile

import (
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

const (
	// publishAfter is how long writes to a file that stays open can go unlogged. The next
	// sync of the store makes them durable before they are 30 s old.
	publishAfter = 20 * time.Second
	// emptyAfter is how long a new file can stay empty and open before others see it.
	emptyAfter = 10 * time.Minute
)

// publish logs a file as it is. Its programs go on writing.
func (t *Table) publish(f *file) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	return t.publishPaused(f, false)
}

// publishLast is publish for a file that nothing can write any more.
func (t *Table) publishLast(f *file) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	return t.publishPaused(f, true)
}

// publishPaused is publish or publishLast for a caller that holds f.writing.
//
// A blob is sealed once the log has all its writes. After a crash, a broken seal is what
// tells the next process to log the file, so the store is committed before the seal is set.
func (t *Table) publishPaused(f *file, isLast bool) error {
	hasChanged, mark := f.hasUnloggedWrites() && f.state() != torn, cache.Mark{Published: true}
	if !isLast && (f.state() == torn || !hasChanged && f.mark == mark) {
		return nil
	}
	var (
		onDisk blob.State
		err    error
	)
	if hasChanged {
		if onDisk, err = f.reader.Load().State(); err != nil {
			return err
		}
	}
	wasNew, wasUnseen := f.mark.IsNew, f.isUnseen
	f.isUnseen = f.isUnseen && !isLast
	err = t.meta.Update(func(c *cache.Cache) error {
		if isLast {
			c.Unmark(f.node)
		} else {
			t.secure(f)
			c.SetMark(f.node, mark)
		}
		if wasUnseen || !hasChanged {
			c.Watch() // the kernel knows only of the writes that it has passed on
		}
		return t.logBytes(c, f, onDisk, hasChanged, wasUnseen, isLast)
	})
	if err != nil {
		return err
	}
	if f.mark, f.flushedAt, f.checkedAt = mark, (time.Time{}), t.meta.Extent().Last; isLast {
		f.mark = cache.Mark{}
	}
	if !hasChanged {
		return nil
	}
	f.size, f.counted, f.writtenAt, f.isEdited = onDisk.Size, onDisk.Bytes, time.Time{}, false
	f.run = run{}
	f.step(publishing)
	t.measure(f, onDisk)
	if wasNew {
		t.config.Released()
	}
	return f.reader.Load().Seal()
}

// logBytes makes the blob of f its file's copy, and logs a store of it if it has changed.
func (t *Table) logBytes(c *cache.Cache, f *file, onDisk blob.State, hasChanged, wasUnseen, isLast bool) error {
	e := c.ByNode(f.node)
	if e == nil {
		if hasChanged {
			t.giveOrphanBytes(c, f, onDisk)
		}
		return nil
	}
	c.Reconsider(e.ID())
	if f.mark.IsNew {
		// No earlier cut can have the file, which was not ready then.
		c.Log.Cross(c.Log.Ledger(e.ID()).Create)
		hasChanged = onDisk.Size > 0
	}
	if f.mark.IsNew && f.isOvertaken {
		if err := t.keepDirectoryTime(c, e); err != nil {
			return err
		}
	}
	if !hasChanged {
		return nil
	}
	if wasUnseen {
		// The program may have synced these writes at any moment since.
		c.Log.Cross(f.checkedAt + 1)
	}

	t.secure(f)
	r := tree.Record{Op: tree.OpStore, Object: e.ID(), Kind: tree.File, Seen: tree.Seen{Content: e.Copy.Content}}
	r.Content = e.View().Content // the new version has no hash until it is sent
	r.Appends = !f.isEdited && !wasUnseen && (f.state() == appended || f.mark.IsNew)
	if onDisk.Written {
		r.Time = t.config.TimeOfWrite(onDisk.Mtime)
	}
	if err := t.config.Perform(c, r); err != nil {
		return err
	}
	if f.state() == appended {
		c.Log.Weigh(onDisk.Size - f.size)
	} else {
		c.Log.Weigh(onDisk.Size)
	}
	if f.mark.Draft != 0 {
		c.Untrash(f.blob)
	}
	held := e.Copy
	held.Blob, held.Size, held.Bytes, held.Mtime, held.Unsent = f.blob, onDisk.Size, onDisk.Bytes, e.View().Mtime, true
	held.Origin, held.Proof = f.origin(), f.prove(e.Copy, onDisk.Size, isLast, wasUnseen)
	c.SetCopy(e, held)
	c.NoteStore(e, f.isRecovery && !f.state().isDraft() && !wasUnseen)
	return nil
}

// origin returns which bytes of f no program has changed, or nil. The caller holds f.writing.
func (f *file) origin() *blob.Origin {
	if f.tracked != nil {
		return f.tracked.Origin()
	}
	return f.lastOrigin
}

// secure has the next sync of the store sync an open file first.
func (t *Table) secure(f *file) { t.config.Unsynced.Logged(t.config.Blobs, f.blob) }

// Publish logs a file as it is, if it is being written and no write to its draft has failed.
func (t *Table) Publish(node cache.Node) error {
	if f := t.files[node]; f.hasUnloggedWrites() && f.state() != failed {
		return t.publish(f)
	}
	return nil
}

// PublishToName is Publish for a file that is about to get another name, or to be locked
// across nodes. Other nodes must then know it, whatever has become of its first version.
func (t *Table) PublishToName(node cache.Node) error {
	f := t.files[node]
	if f == nil {
		return nil
	}
	if f.countEmptyingAsWrite(); f.mark.IsNew || t.isWorthPublishing(f) {
		return t.publish(f)
	}
	return nil
}

// isWorthPublishing reports whether f has unlogged writes that may be logged without a word
// from their program. A rewrite that has only emptied the file has none.
func (t *Table) isWorthPublishing(f *file) bool {
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.isUnseen {
		t.lookForUnseenWrites(f, time.Now())
	}
	isOnlyEmptied := f.mark.Draft != 0 && f.writtenAt.IsZero()
	return f.hasUnloggedWrites() && f.trouble() == nil && !isOnlyEmptied
}

// countEmptyingAsWrite is for a rewrite whose emptying may be all that was meant: the program
// that did it has gone on, and those that have the file open may never write again.
func (f *file) countEmptyingAsWrite() {
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.mark.Draft != 0 && f.writtenAt.IsZero() {
		f.writtenAt = time.Now()
	}
}

// PublishAll logs what programs have written to the files that they still have open.
func (t *Table) PublishAll() (err error) {
	for _, f := range t.files {
		if t.isWorthPublishing(f) {
			err = errors.Join(err, t.publish(f))
		}
	}
	return err
}

// PublishNewIn publishes the new files of a directory, whose names a program is syncing.
func (t *Table) PublishNewIn(dir cache.Node) error {
	var inside []*file
	err := t.meta.View(func(c *cache.Cache) error {
		for node, f := range t.files {
			if !f.mark.IsNew || f.state() == failed {
				continue
			}
			if e, parent := c.ByNode(node), c.ByNode(dir); e != nil && parent != nil && e.View().Links[0].Dir == parent.ID() {
				inside = append(inside, f)
			}
		}
		return nil
	})
	for _, f := range inside {
		err = errors.Join(err, t.publish(f))
	}
	return err
}

// PrepareSync publishes a file, and has the next sync of the store cover its blob. The
// function that it returns reports, after that sync, whether the disk has failed the blob.
func (t *Table) PrepareSync(node cache.Node) (check func() error, err error) {
	f, err := t.find(node)
	if err != nil {
		return nil, err
	}
	if err := t.checkFits(f); err != nil {
		t.fail(f, content.MaxSize, err)
		return nil, err
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.state() == failed && f.failedAt == content.MaxSize { // only an earlier sync had no room
		f.step(retrying)
	}
	if err = f.trouble(); err == nil && f.isWritten() {
		err = t.publishPaused(f, false)
	}
	t.secure(f)
	return func() error { return f.withReader((*blob.File).WriteBackError) }, err
}

// Tick publishes the files that have been written for long, and lets go of those whose last
// mapping has gone. Call it a few times a second.
func (t *Table) Tick(now time.Time) (err error) {
	for _, f := range t.files {
		switch {
		case !f.isWritten():
		case f.writers == 0 && !f.isMapped():
			err = errors.Join(err, t.endWriting(f), t.closeIfUnused(f))
		case t.isDue(f, now):
			err = errors.Join(err, t.publish(f))
		}
	}
	return err
}

func (t *Table) isDue(f *file, now time.Time) bool {
	f.writing.Lock()
	defer f.writing.Unlock()
	patience := publishAfter
	if f.isUnseen {
		t.lookForUnseenWrites(f, now)
		if !f.state().isDraft() {
			patience = unseenAfter
		}
	}
	switch {
	case f.trouble() != nil || t.checkFits(f) != nil:
		return false
	case f.writtenAt.IsZero():
		return f.mark.IsNew && now.Sub(f.openedAt) >= emptyAfter
	default:
		return now.Sub(f.writtenAt) >= patience
	}
}

// SecureAll has the next sync of the store cover all that programs have written.
func (t *Table) SecureAll() {
	for _, f := range t.files {
		if f.isWritten() {
			t.secure(f)
		}
	}
}
