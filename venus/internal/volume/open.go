package volume

import (
	"context"
	"errors"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
	"github.com/kubecoda/kubecoda/venus/internal/openfile"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
	"github.com/kubecoda/kubecoda/venus/internal/stream"
)

type (
	// Access is what a program opens a file for.
	Access = openfile.Access
	// Opened is an open file. It stays open until Release.
	Opened = openfile.Opened
)

// wantedError stops an open that needs a file's contents from Vice.
type wantedError struct {
	file tree.ID
	// hasStale is set if there are old contents, and mayFallBack if those can serve in an outage.
	hasStale, mayFallBack bool
}

func (wantedError) Error() string { return "a file is not cached" }

// OpenFile opens a file, and fetches its contents if need be. While Vice is out of
// reach, an older copy serves.
func (v *Volume) OpenFile(ctx context.Context, node Node, access Access) (Opened, error) {
	var takeStale bool
	if !access.Truncate {
		if err := v.Scrubber.Check(ctx, node); err != nil {
			return Opened{}, err
		}
		takeStale = access.NoFollow && v.Fetcher.FetchDatabase(ctx, node)
	}
	for ; ; takeStale = true {
		v.meta.Lock()
		opened, mustTruncate, err := v.openCached(node, access, takeStale)
		if err == nil {
			v.Uses.NoteOpen(node)
		}
		v.meta.Unlock()
		var isOpen bool
		switch wanted, isMiss := errors.AsType[wantedError](err); {
		case errors.Is(err, stream.ErrOutdated):
			err = v.streams.Review(ctx, node)
		case mustTruncate:
			return v.truncateOpen(ctx, node, access)
		case !isMiss:
			return opened, err
		case wanted.hasStale:
			err = v.fetchOverStale(ctx, node, wanted)
		default:
			opened, isOpen, err = v.openMissing(ctx, node, wanted.file, access)
		}
		if isOpen || err != nil {
			return opened, err
		}
	}
}

// fetchOverStale fetches a new version for an open. If programs are reading the old one, the
// new one gets a Node of its own, and the kernel must look the name up again.
func (v *Volume) fetchOverStale(ctx context.Context, node Node, wanted wantedError) error {
	var fetchErr error
	if wanted.mayFallBack {
		fetchErr = v.Fetcher.FetchOrGiveUp(ctx, wanted.file)
	} else {
		fetchErr = v.Fetcher.AwaitVice(ctx, wanted.file, func() error { return v.Fetcher.Fetch(ctx, wanted.file) })
	}
	return v.meta.Write(func(c *cache.Cache) error {
		if _, isOrphan := v.files.Orphan(node); isOrphan {
			return syscall.ESTALE
		}
		// A version that does not fit is streamed, as if there had never been a copy.
		if e := c.Entry(wanted.file); datadir.IsFull(fetchErr) && e != nil && (!e.Copy.Exists() || e.IsStale() && v.Fetcher.MayEvict(c, e)) {
			c.SetCopy(e, cache.Copy{})
			return nil
		}
		return fetchErr
	})
}

// truncateOpen empties a file for a handle that has just joined others.
func (v *Volume) truncateOpen(ctx context.Context, node Node, access Access) (Opened, error) {
	err := v.files.Truncate(ctx, node, 0)
	v.meta.Lock()
	defer v.meta.Unlock()
	if err != nil {
		return Opened{}, errors.Join(err, v.files.EndTruncation(node, access))
	}
	return v.files.Describe(node, access), nil
}

// openCached opens a file on what the cache has of it. The caller holds the lock.
func (v *Volume) openCached(node Node, access Access, takeStale bool) (opened Opened, mustTruncate bool, err error) {
	if err := v.checkStream(node); err != nil {
		return opened, false, err
	}
	if access.Write && v.meta.Totals().Volume.ReadOnly {
		return opened, false, syscall.EROFS
	}
	if access.Write && v.meta.Extent().IsStepFull() {
		return opened, false, syscall.ENOSPC
	}
	held, err := v.copyToOpen(node, access, takeStale)
	if err != nil {
		return opened, false, err
	}
	// A stream's handles go on reading through Venus, and the kernel wants all handles alike.
	if v.streams.Has(node) {
		access.PassthroughFrom = 0
	}
	opened, mustTruncate, err = v.files.Open(node, held, access)
	if _, isOrphan := v.files.Orphan(node); errors.Is(err, openfile.ErrDamaged) && !isOrphan {
		return opened, false, v.dropDamaged(node)
	} else if err != nil {
		return opened, false, err
	}
	v.files.AddReaders(node, v.streams.End(node))
	// Only now that the file is here is it known to have holes.
	if takeStale && held.Bytes < held.Size {
		v.Mount.Tell(Invalidation{Nodes: []Placed{{Node: node}}})
	}
	return opened, mustTruncate, nil
}

// copyToOpen returns the copy that an open is to start from. It has no blob if the file is
// empty, or is about to be emptied and has no copy that is worth keeping meanwhile.
func (v *Volume) copyToOpen(node Node, access Access, takeStale bool) (held cache.Copy, err error) {
	isOpen := v.files.IsOpen(node)
	if o, isOrphan := v.files.Orphan(node); isOrphan {
		// SQLite would commit to a log that another node has removed since the lookup.
		isMeantByName := o.Object.Exists() || access.NoFollow
		if !o.Copy.Exists() && !v.files.IsRewritten(node) || access.Write && isMeantByName {
			return held, syscall.ESTALE // the kernel looks the name up again
		}
		return o.Copy, nil
	}
	if isOpen && (takeStale && !access.Write || v.files.IsWritten(node)) {
		return held, nil
	}
	var (
		e       *cache.Entry
		seen    content.Ref
		isIndex bool
		wanted  wantedError
	)
	err = v.meta.View(func(c *cache.Cache) error {
		switch e = c.ByNode(node); {
		case e == nil:
			return syscall.ESTALE
		case e.View().Kind != tree.File:
			return syscall.EISDIR
		case (!isOpen || access.Write) && v.Fetcher.IsForeign(c, e):
			return syscall.EBUSY
		}
		seen = v.seen(c, e)
		wanted = wantedError{file: e.ID(), hasStale: isOpen || e.Copy.Exists(), mayFallBack: !c.PredatesHandover(e)}
		isIndex = !isOpen && access.IsLikeSQLite() && sqliteset.IsIndex(v.config.Blobs, c, e)
		return nil
	})
	switch {
	case err != nil || isIndex:
		return held, err
	case isOpen && e.IsStale() && !takeStale && !access.Truncate:
		return held, wanted
	case isOpen:
	case access.Truncate && (!e.Copy.Exists() || seen != e.Copy.Content):
		return cache.Copy{Content: e.View().Content}, nil
	case access.Truncate, e.Copy.Exists() && (!e.IsStale() || takeStale):
	case e.View().Content.IsZero():
		return held, nil
	default:
		return held, wanted
	}
	if held = e.Copy; !e.IsStale() || held.ReadStale {
		return held, nil
	}
	held.ReadStale = true
	return held, v.meta.Update(func(c *cache.Cache) error {
		c.SetCopy(c.ByNode(node), held)
		return nil
	})
}

// dropDamaged forgets a clean copy that the disk has damaged, and asks for another.
func (v *Volume) dropDamaged(node Node) error {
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

// Create makes a file and opens it.
func (v *Volume) Create(ctx context.Context, dir Node, name string, traits tree.Traits, access Access) (attr Attr, opened Opened, err error) {
	r, isRepeat, err := v.Mount.Once(ctx, func(sign mountstate.Sign) error {
		return v.create(ctx, v.meta.Write, func(c *cache.Cache) error {
			e, err := v.make(c, dir, name, tree.File, traits)
			if err != nil {
				return err
			}
			if opened, err = v.files.Create(c, e, access); err != nil {
				return err
			}
			sign(c, e.Node, tree.ID{})
			v.Uses.NoteOpen(e.Node)
			attr, err = v.attrOf(c, e)
			return err
		})
	})
	if isRepeat {
		return v.openCreated(ctx, r.Node, access)
	}
	// A draft has nothing to write through yet.
	if err == nil && !access.Write {
		v.writeThrough(ctx, r.Node, tree.ID{})
	}
	return attr, opened, err
}

// openCreated opens the file that an earlier process has made for this very call.
func (v *Volume) openCreated(ctx context.Context, node Node, access Access) (attr Attr, opened Opened, err error) {
	plain := openfile.AsCreator(access)
	plain.Truncate = false
	if _, err := v.OpenFile(ctx, node, plain); err != nil {
		return attr, opened, err
	}
	v.meta.Lock()
	opened, err = v.files.ClaimCreated(node, plain, access)
	v.meta.Unlock()
	if err == nil {
		attr, err = v.GetAttr(node)
	}
	return attr, opened, err
}

// Truncate sets the length of a file.
func (v *Volume) Truncate(ctx context.Context, node Node, size int64) error {
	if size > content.MaxSize {
		return syscall.EFBIG
	}
	access := Access{Write: true, Truncate: size == 0}
	_, err := v.OpenFile(ctx, node, access)
	if err != nil {
		return err
	}
	if size > 0 {
		err = v.files.Truncate(ctx, node, size)
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	return errors.Join(err, v.files.EndTruncation(node, access))
}

// Closing must come before the record of a handle is removed for its Release.
func (v *Volume) Closing(node Node, access Access) error {
	if !access.Truncate {
		return nil
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	return v.files.Closing(node, access)
}

// Release ends an open that had the given access. What was written is logged.
func (v *Volume) Release(node Node, access Access) error {
	v.meta.Lock()
	defer v.meta.Unlock()
	if !v.files.IsOpen(node) {
		return v.streams.Release(node)
	}
	return errors.Join(v.files.Release(node, access), v.inodes.DropAliases())
}

// streamFiles implements stream.OpenFiles.
type streamFiles struct{ *Volume }

func (v streamFiles) IsOpen(node Node) bool { return v.files.IsOpen(node) }

func (v streamFiles) OpenCopy(node Node) error {
	if _, _, err := v.openCached(node, Access{Read: true}, false); err != nil {
		return err
	}
	return v.ReleaseReader(node)
}

func (v streamFiles) ReleaseReader(node Node) error {
	if !v.files.IsOpen(node) {
		return v.streams.Release(node)
	}
	return v.files.Release(node, Access{Read: true})
}
