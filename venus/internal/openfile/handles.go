package openfile

import (
	"errors"
	"io/fs"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Access is what a program opens a file for. Truncate needs Write.
type Access struct {
	Read, Write, Append, Truncate bool
	// NoFollow is O_NOFOLLOW, by which SQLite gives itself away.
	NoFollow bool
	// PassthroughFrom, unless 0, is the length from which the kernel is to read the blob itself.
	PassthroughFrom int64
}

// edits reports whether a handle works on the file as it is, as databases and logs do.
// Such a program relies on each write that has succeeded, even if another fails.
func (a Access) edits() bool { return a.Write && !a.Truncate && (a.Read || a.Append) }

// Opened is an open file. It stays open until Release.
type Opened struct {
	// Access is what Release must be given.
	Access Access
	// Blob differs between the versions of a file.
	Blob uint64
	// Passthrough says that the kernel is to be given Descriptor. Neither changes while
	// anyone has the Node open.
	Passthrough bool
	Descriptor  int
}

// handles counts the opens of a file.
type handles struct {
	all, writers int
	// Of the writers, rewriters have emptied or made the file, and editors are as in Access.edits.
	rewriters, editors int
	// mappers can both read and write, and so make a mapping that writes.
	mappers int
}

func (h *handles) addHandles(access Access, n int) {
	h.all += n
	if !access.Write {
		return
	}
	h.writers += n
	if access.Truncate {
		h.rewriters += n
	} else if access.edits() {
		h.editors += n
	}
	if access.Read {
		h.mappers += n
	}
	if h.writers == 0 {
		*h = handles{all: h.all}
	}
}

// ErrDamaged says that a clean copy is not as it was left.
var ErrDamaged = errors.New("a cached copy is damaged")

// Open adds a handle to a file or an orphan. Unless that is open already, it starts from
// held. If held has no blob, the file must be empty or access must truncate it.
//
// Open itself truncates only a file that was not open. Otherwise mustTruncate is set, and
// the caller goes on with Truncate.
func (t *Table) Open(node cache.Node, held cache.Copy, access Access) (opened Opened, mustTruncate bool, err error) {
	f := t.files[node]
	_, isOrphan := t.orphans[node]
	switch {
	case f != nil && f.state() == torn:
		return opened, false, syscall.EIO
	case f != nil:
		mustTruncate = access.Truncate
	case access.Truncate && !isOrphan:
		f, err = t.openDraft(node, held)
	case !held.Exists():
		f, err = t.openEmpty(node)
	default:
		mustTruncate = access.Truncate
		f, err = t.openCopy(node, held, access.Write)
	}
	if err == nil && access.Write {
		err = t.openWriter(f)
	}
	if err == nil && f.all == 0 && access.IsLikeSQLite() {
		err = t.noteRollback(node)
	}
	if err == nil && f.isPassthrough && access.Read && access.Write {
		err = t.forgetOrigin(node)
	}
	if err != nil {
		return opened, false, errors.Join(err, t.closeIfUnused(f))
	}
	if f.isPassthrough && access.Read && access.Write {
		t.loseSight(f)
	}
	return t.addHandle(f, access), mustTruncate, nil
}

func (t *Table) newFile(node cache.Node, held cache.Copy, reader *blob.File) *file {
	f := &file{node: node, blob: held.Blob, size: held.Size, counted: held.Bytes, onDisk: blob.State{Size: held.Size, Bytes: held.Bytes}}
	_, isOrphan := t.orphans[node]
	f.isOrphan.Store(isOrphan)
	f.reader.Store(reader)
	t.files[node] = f
	return f
}

// openCopy opens a copy, and checks that a clean one is as it was left.
func (t *Table) openCopy(node cache.Node, held cache.Copy, toWrite bool) (*file, error) {
	open := t.config.Blobs.Open
	if toWrite {
		open = t.config.Blobs.OpenToUpdate
	}
	reader, err := open(held.Blob)
	if errors.Is(err, fs.ErrNotExist) && !held.Unsent {
		return nil, ErrDamaged
	} else if err != nil {
		return nil, err
	}
	if !held.Unsent {
		onDisk, err := reader.State()
		if err == nil && !onDisk.IsSealedAt(held.Content.Size) {
			err = ErrDamaged
		}
		if err != nil {
			return nil, errors.Join(err, reader.Close())
		}
	}
	f := t.newFile(node, held, reader)
	if toWrite {
		f.writer = reader
	}
	return f, nil
}

// openEmpty gives an empty file a copy, and opens that.
func (t *Table) openEmpty(node cache.Node) (f *file, err error) {
	err = t.meta.Update(func(c *cache.Cache) error {
		f, err = t.startEmpty(c, c.ByNode(node))
		if err != nil {
			return err
		}
		return f.reader.Load().Seal()
	})
	return t.files[node], err
}

// startEmpty gives a file an empty blob as its copy, which is open if the update commits.
func (t *Table) startEmpty(c *cache.Cache, e *cache.Entry) (*file, error) {
	held := cache.Copy{Blob: c.NextNumber(), Content: e.View().Content, Mtime: e.View().Mtime}
	created, err := t.config.Blobs.Create(held.Blob)
	if err != nil {
		return nil, err
	}
	c.SetCopy(e, held)
	f := t.newFile(e.Node, held, created)
	f.writer = created
	t.meta.WhenDone(func(committed bool) {
		if !committed {
			_ = t.close(f) // it was never used
		}
	})
	return f, nil
}

// Create opens a file that the update under way has made. The handle is valid once that commits.
func (t *Table) Create(c *cache.Cache, e *cache.Entry, access Access) (Opened, error) {
	f, err := t.startEmpty(c, e)
	if err != nil {
		return Opened{}, err
	}
	t.examine(c, f, e, access)
	// SQLite's journals must travel with whatever they undo, finished or not.
	if !access.Write || f.isCompanion {
		err = f.reader.Load().Seal()
	} else {
		f.beginNewDraft()
	}
	if access.Write {
		c.SetMark(e.Node, f.mark)
		f.tracked = t.tracker.Track(f.blob)
	}
	return t.addHandle(f, AsCreator(access)), err
}

// AsCreator returns the access of a handle that has made its file.
func AsCreator(access Access) Access {
	access.Truncate = access.Write && (access.Truncate || !access.Read)
	access.PassthroughFrom = 0
	return access
}

func (f *file) beginNewDraft() {
	f.mark, f.openedAt = cache.Mark{IsNew: true}, time.Now()
	f.step(rewriting)
}

// ClaimCreated turns a handle that was opened with plain into the one that Create would have
// returned for access. It is for a call that an earlier process had carried out and not answered.
func (t *Table) ClaimCreated(node cache.Node, plain, access Access) (Opened, error) {
	f, access := t.files[node], AsCreator(access)
	f.addHandles(plain, -1)
	wasOpen := f.all > 0
	f.addHandles(access, +1)
	opened := t.describe(f, access)
	if wasOpen || !access.Write || f.isCompanion {
		return opened, nil
	}
	return opened, t.meta.Update(func(c *cache.Cache) error {
		e := c.ByNode(node)
		if e == nil {
			return nil
		}
		// The start has published the empty file. Take that back, unless it is on its way.
		if ledger := c.Log.Ledger(e.ID()); ledger.Create != 0 && !t.meta.Claims[ledger.Create] && ledger.Namings == 1 && ledger.Store == 0 {
			f.beginNewDraft()
			c.SetMark(node, f.mark)
		}
		return nil
	})
}

// openWriter makes an open file ready to be written.
func (t *Table) openWriter(f *file) (err error) {
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.writer == nil {
		if f.writer, err = t.config.Blobs.OpenToUpdate(f.blob); err != nil {
			return err
		}
	}
	if f.tracked != nil {
		return nil
	}
	f.tracked = t.tracker.Track(f.blob)
	return t.meta.Update(func(c *cache.Cache) error {
		switch e := c.ByNode(f.node); {
		case e == nil || f.isUnseen || f.state() != logged:
		case e.Copy.Unsent:
			f.tracked.Recall(e.Copy.Origin)
		default:
			f.tracked.Holds(e.Copy.Content)
		}
		c.SetMark(f.node, f.mark)
		return nil
	})
}

func (f *file) closeWriter() (err error) {
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.tracked != nil {
		f.lastOrigin = f.tracked.Origin()
		f.tracked.Release()
	}
	if f.writer != nil && f.writer != f.reader.Load() {
		err = f.writer.Close()
		f.writer = nil
	}
	f.tracked = nil
	return err
}

func (t *Table) addHandle(f *file, access Access) Opened {
	isFirst := f.all == 0 && !f.isUnseen
	t.recognize(f, access, isFirst)
	if isFirst {
		f.isPassthrough = !access.Write && !f.isDatabase && access.PassthroughFrom > 0 && f.size >= access.PassthroughFrom
	}
	f.addHandles(access, +1)
	return t.describe(f, access)
}

func (t *Table) describe(f *file, access Access) Opened {
	return Opened{Access: access, Blob: f.blob, Passthrough: f.isPassthrough, Descriptor: f.reader.Load().Descriptor()}
}

// Describe returns what Open would for a handle that is open already.
func (t *Table) Describe(node cache.Node, access Access) Opened {
	return t.describe(t.files[node], access)
}

// AddReaders counts the handles that a stream had, which now read the file's blob.
func (t *Table) AddReaders(node cache.Node, n int) { t.files[node].all += n }

// Release ends a handle. A writer's close publishes the file, unless another program is
// still making its draft.
func (t *Table) Release(node cache.Node, access Access) (err error) {
	f := t.files[node]
	f.addHandles(access, -1)
	switch {
	case !access.Write:
	case f.writers == 0:
		err = t.endWriting(f)
	case f.rewriters <= 0 && f.state() != failed:
		err = t.publish(f)
	default:
		f.countEmptyingAsWrite()
	}
	return errors.Join(err, t.closeIfUnused(f))
}

// EndTruncation is Release for a handle that was opened only to set the file's length. If
// programs have the file open to write, that was just one of their writes.
func (t *Table) EndTruncation(node cache.Node, access Access) error {
	f := t.files[node]
	if f.writers == 1 {
		return t.Release(node, access)
	}
	f.addHandles(access, -1)
	f.countEmptyingAsWrite()
	if f.rewriters > 0 {
		return nil
	}
	// Their closes will not be announced, so the draft must outlive Venus from now on.
	return t.keepDraft(f)
}

// endWriting is for a file whose last handle that could write has gone.
func (t *Table) endWriting(f *file) error {
	err := f.closeWriter()
	if f.isUnseen && f.isMapped() {
		if f.state() != failed {
			err = errors.Join(err, t.publish(f))
		}
		return err
	}
	if f.state() == failed {
		err = errors.Join(err, t.undo(f))
	}
	return errors.Join(err, t.publishLast(f))
}

// closeIfUnused does nothing if f is nil.
func (t *Table) closeIfUnused(f *file) (err error) {
	if f == nil || f.all > 0 || f.isUnseen {
		return nil
	}
	err = t.close(f)
	if f.state() == torn {
		err = errors.Join(err, t.abandonRenewal(f.node))
	}
	if f.isIndex {
		err = errors.Join(err, t.dropIndex(f))
	}
	return err
}

// Detach says that the kernel is gone, and will release no handle.
func (t *Table) Detach() (err error) {
	for node, o := range t.orphans {
		o.isHeld = false
		t.orphans[node] = o
	}
	for _, f := range t.files {
		isWritten := f.isWritten()
		if f.handles = (handles{}); isWritten {
			err = errors.Join(err, t.abandon(f))
		}
		err = errors.Join(err, t.closeIfUnused(f))
	}
	return err
}

// abandon is endWriting for programs that have lost their handles, and did not close them.
// A rewrite that they had not finished is undone.
func (t *Table) abandon(f *file) error {
	if f.mark.Draft != 0 && !f.mark.IsKept {
		f.writing.Lock()
		f.step(failing)
		f.writing.Unlock()
	}
	return t.endWriting(f)
}
