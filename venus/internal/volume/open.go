package volume

import (
	"context"
	"errors"
	"io/fs"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
	"github.com/kubecoda/kubecoda/venus/internal/stream"
)

// Access is what a program opens a file for. Truncate needs Write.
type Access struct {
	Read, Write, Append, Truncate bool
	// NoFollow is O_NOFOLLOW, by which SQLite gives itself away.
	NoFollow bool
}

// Opened is an open file. It stays open until Release.
type Opened struct {
	// Blob differs between the versions of a file, and Descriptor reads it.
	// Both stay the same while anyone has the Node open.
	Blob       uint64
	Descriptor int
	// Meter says that writes must come through WriteAt: because room is short, or
	// because the file is a log, which may stay open until it is.
	Meter bool
	// Cached says that the kernel must not be given the blob. It too stays the same.
	Cached bool
}

// meterBelow is the room in the cache below which each write is checked.
const meterBelow = 512 << 20

// openFile is a blob that programs have open, or may write through a mapping.
type openFile struct {
	blob uint64
	// reader is read-only so that it does not count as a writer of the blob.
	reader, writer   *blob.File
	handles, writers int
	// mappable is set once a handle could make a writable mapping, and until no
	// such mapping is left.
	mappable bool
	// rewrites is set once one of the present writers may have done more than append.
	rewrites bool
	// draft is set while a program may be halfway through making a new version.
	// Other nodes are not to see that, unless the program takes long.
	// It is then overdue, and goes as it is, until it has been shipped.
	draft, overdue bool
	noted          time.Time // when writes were last logged, or began
	// size is the length last logged. counted is the space that the store knows
	// of, and growth what has come on top.
	size, counted, growth int64
	// published and previous are as in the file's cache.Mark.
	published bool
	previous  uint64
	// previousUpTo is where the log ended when previous gave way.
	previousUpTo changelog.Seq
	// inherited is set if an earlier process opened it, and may have known of a mapping.
	inherited bool
	// torn is set while it holds part of another node's version, which has failed to arrive.
	torn bool
	databaseUse
}

func (f *openFile) isWritten() bool { return f != nil && (f.writers > 0 || f.mappable) }

// close does nothing if f is nil.
func (f *openFile) close() error {
	if f == nil {
		return nil
	}
	return errors.Join(f.closeWriter(), f.reader.Close())
}

func (f *openFile) closeWriter() error {
	if f.writer == nil {
		return nil
	}
	defer func() { f.writer = nil }()
	return f.writer.Close()
}

// wantedError stops an open that needs a file's contents from Vice.
type wantedError struct {
	file tree.ID
	// hasStale is set if there are old contents to fall back on.
	hasStale bool
}

func (wantedError) Error() string { return "a file is not cached" }

// OpenFile opens a file, and fetches its contents if need be. If they cannot be
// had, an older copy serves.
func (v *Volume) OpenFile(ctx context.Context, node Node, access Access) (Opened, error) {
	var takeStale bool
	if !access.Truncate {
		if err := v.scrubber.Check(node); err != nil {
			return Opened{}, err
		}
		takeStale = access.NoFollow && v.Fetcher.FetchDatabase(ctx, node)
	}
	for ; ; takeStale = true {
		v.meta.Lock()
		opened, err := v.openCached(node, access, takeStale)
		if err == nil {
			v.Uses.NoteOpen(node)
		}
		// Only now that the file is here is it known to have holes.
		if f := v.files[node]; takeStale && err == nil && f.counted < f.size {
			v.Mount.Tell(Invalidation{Nodes: []Placed{{Node: node}}})
		}
		v.meta.Unlock()
		var isOpen bool
		switch wanted, isMiss := errors.AsType[wantedError](err); {
		case errors.Is(err, stream.ErrOutdated):
			err = v.streams.Review(ctx, node)
		case !isMiss:
			return opened, err
		case wanted.hasStale:
			_ = v.Fetcher.FetchOrGiveUp(ctx, wanted.file) // the old copy serves
			err = ctx.Err()
		default:
			opened, isOpen, err = v.openMissing(ctx, node, wanted.file, access)
		}
		if isOpen || err != nil {
			return opened, err
		}
	}
}

// Create makes a file and opens it.
func (v *Volume) Create(ctx context.Context, dir Node, name string, traits tree.Traits, access Access) (attr Attr, opened Opened, err error) {
	r, isRepeat, err := v.once(ctx, func(sign mountstate.Sign) error {
		attr, opened, err = v.createAndOpen(ctx, dir, name, traits, access, sign)
		return err
	})
	if isRepeat {
		access.Truncate = false
		if attr, err = v.GetAttr(r.Node); err == nil {
			opened, err = v.OpenFile(ctx, r.Node, access)
		}
	}
	return attr, opened, err
}

func (v *Volume) createAndOpen(
	ctx context.Context, dir Node, name string, traits tree.Traits, access Access, sign mountstate.Sign,
) (attr Attr, opened Opened, err error) {
	var f *openFile
	writeAndOpen := func(create func(*cache.Cache) error) error {
		v.meta.Lock()
		defer v.meta.Unlock()
		f = nil
		if err := v.meta.Update(create); err != nil {
			return errors.Join(err, f.close())
		}
		v.files[attr.Node] = f
		opened = v.addHandle(attr.Node, f, access)
		v.Uses.NoteOpen(attr.Node)
		f.draft = access.Write
		return nil
	}
	err = v.create(ctx, writeAndOpen, func(c *cache.Cache) error {
		e, err := v.make(c, dir, name, tree.File, traits)
		if err != nil {
			return err
		}
		if f, err = v.startEmpty(c, e, true); err != nil {
			return err
		}
		if access.Write {
			c.SetWriting(e.Node, true)
		}
		sign(c, e.Node, tree.ID{})
		attr, err = v.attrOf(e)
		return err
	})
	return attr, opened, err
}

// startEmpty gives a file an empty blob, and opens that: sealed if the file is
// empty, and otherwise as if a program had just truncated it.
func (v *Volume) startEmpty(c *cache.Cache, e *cache.Entry, seal bool) (*openFile, error) {
	held := cache.Copy{Blob: c.NextNumber(), Content: e.View().Content, Mtime: e.View().Mtime}
	reader, err := v.config.Blobs.CreateToRead(held.Blob)
	if err != nil {
		return nil, err
	}
	if seal {
		err = reader.Seal()
	}
	c.SetCopy(e, held)
	return &openFile{blob: held.Blob, reader: reader}, err
}

func (v *Volume) openCached(node Node, access Access, takeStale bool) (Opened, error) {
	f := v.files[node]
	err := v.checkStream(node)
	switch o, isOrphan := v.orphans[node]; {
	case err != nil:
	case access.Write && v.meta.Totals().Volume.ReadOnly:
		err = syscall.EROFS
	case f != nil && f.torn:
		err = syscall.EIO
	case isOrphan && (!o.Copy.Exists() || access.Write && o.Object.Exists()):
		err = syscall.ESTALE // the kernel looks the name up again
	case isOrphan && f == nil:
		f, err = v.openBlob(node, o.Copy)
	case !isOrphan && (f == nil || access.Write && !f.isWritten()):
		f, err = v.prepare(node, access, takeStale)
	}
	if err != nil {
		return Opened{}, err
	}
	if access.Truncate {
		if err := v.sparePrevious(node, f); err != nil {
			return Opened{}, errors.Join(err, v.closeIfUnused(node))
		}
	}
	opened := v.addHandle(node, f, access)
	if access.Truncate {
		f.draft = !f.overdue
		if err := v.resize(f, 0); err != nil {
			return Opened{}, errors.Join(err, v.release(node, access, false))
		}
	}
	return opened, nil
}

// prepare gives a file a copy that is fit for access, and opens its blob.
func (v *Volume) prepare(node Node, access Access, takeStale bool) (*openFile, error) {
	var (
		e         *cache.Entry
		empty     *openFile
		fromEmpty bool
	)
	err := v.meta.View(func(c *cache.Cache) error {
		if e = c.ByNode(node); e != nil && e.View().Kind == tree.File && v.Fetcher.IsForeign(c, e) {
			return syscall.EBUSY
		}
		return nil
	})
	switch {
	case err != nil:
		return nil, err
	case e == nil:
		return nil, syscall.ESTALE
	case e.View().Kind != tree.File:
		return nil, syscall.EISDIR
	case v.files[node] != nil:
	case access.Truncate:
		fromEmpty = !e.Copy.Exists() || v.seen(e) != e.Copy.Content
	case e.Copy.Exists() && (!e.IsStale() || takeStale):
	case e.View().Content.IsZero():
		fromEmpty = true
	default:
		return nil, wantedError{file: e.ID(), hasStale: e.Copy.Exists()}
	}
	if !fromEmpty && v.files[node] == nil {
		switch _, err := v.openBlob(node, e.Copy); {
		case access.Truncate && (errors.Is(err, errTorn) || errors.Is(err, fs.ErrNotExist)):
			fromEmpty = true
		case errors.Is(err, errTorn):
			return nil, v.dropTorn(node)
		case err != nil:
			return nil, err
		}
	}
	if !fromEmpty && !access.Write && (!e.IsStale() || e.Copy.ReadStale) {
		return v.files[node], nil
	}
	err = v.meta.Update(func(c *cache.Cache) (err error) {
		if e = c.ByNode(node); fromEmpty {
			empty, err = v.startEmpty(c, e, !access.Truncate)
		} else if e.IsStale() {
			held := e.Copy
			held.ReadStale = true
			c.SetCopy(e, held)
		}
		if access.Write {
			c.SetWriting(node, true)
		}
		return err
	})
	if err != nil {
		return nil, errors.Join(err, empty.close(), v.closeIfUnused(node))
	}
	if fromEmpty {
		v.files[node] = empty
	}
	return v.files[node], nil
}

var errTorn = errors.New("a cached copy is damaged")

// openBlob opens a copy for node, and checks that a clean one is as it was left.
func (v *Volume) openBlob(node Node, held cache.Copy) (*openFile, error) {
	if f := v.files[node]; f != nil {
		return f, nil
	}
	reader, err := v.config.Blobs.Open(held.Blob)
	if errors.Is(err, fs.ErrNotExist) && !held.Unsent {
		return nil, errTorn
	} else if err != nil {
		return nil, err
	}
	if !held.Unsent {
		state, err := reader.State()
		if err == nil && !state.IsSealedAt(held.Content.Size) {
			err = errTorn
		}
		if err != nil {
			return nil, errors.Join(err, reader.Close())
		}
	}
	v.files[node] = &openFile{blob: held.Blob, reader: reader, size: held.Size, counted: held.Bytes}
	return v.files[node], nil
}

// dropTorn forgets a clean copy that the disk has damaged, and asks for another.
func (v *Volume) dropTorn(node Node) error {
	var wanted wantedError
	err := v.meta.Update(func(c *cache.Cache) error {
		e := c.ByNode(node)
		wanted.file = e.ID()
		v.config.Logger.Warn("dropping a damaged copy", "path", tree.Path(c, e.View().Links[0]))
		c.SetCopy(e, cache.Copy{})
		return nil
	})
	if err != nil {
		return err
	}
	return wanted
}

func (v *Volume) addHandle(node Node, f *openFile, access Access) Opened {
	v.recognize(node, f, access)
	f.handles += 1 + v.streams.End(node)
	opened := Opened{Blob: f.blob, Descriptor: f.reader.Descriptor(), Cached: f.cached}
	if access.Write {
		v.noteWriter(node, f, access)
		if f.writers == 0 {
			f.draft, f.overdue, f.noted = !access.Append, false, time.Now()
		}
		f.writers++
		f.mappable = f.mappable || access.Read
		opened.Meter = access.Append || v.config.Space.Report().Room < meterBelow || v.pressure() > 0
	}
	return opened
}

// Release ends an open that had the given access. What was written is logged.
func (v *Volume) Release(node Node, access Access) error {
	v.meta.Lock()
	defer v.meta.Unlock()
	return v.release(node, access, true)
}

func (v *Volume) release(node Node, access Access, note bool) (err error) {
	f := v.files[node]
	if f == nil {
		return v.streams.Release(node)
	}
	f.handles--
	if access.Write {
		if f.writers--; f.writers == 0 {
			err = errors.Join(f.closeWriter(), v.reviewMappings(node, f))
		} else if note {
			err = v.noteWrites(node, f)
		}
	}
	return errors.Join(err, v.closeIfUnused(node))
}

func (v *Volume) closeIfUnused(node Node) error {
	f := v.files[node]
	if f == nil || f.handles > 0 || f.mappable {
		return nil
	}
	delete(v.files, node)
	if v.growth.Add(-f.growth); f.torn {
		return errors.Join(v.abandonRenewal(node), f.close())
	}
	return f.close()
}
