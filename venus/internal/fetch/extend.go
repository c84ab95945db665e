package fetch

import (
	"context"
	"errors"
	"io"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

const (
	// extendAbove is the size from which it pays not to copy or fetch bytes needlessly.
	extendAbove = 1 << 20
	// extendStep is the most that is appended to a copy in one hold of the lock.
	extendStep = 32 << 20
)

var errNoExtension = errors.New("the new version does not start with the old")

// extend appends to a file's copy, if its new version only adds to the old one.
// Readers then see it grow, and a long log is not copied for the sake of a line.
func (f *Fetcher) extend(ctx context.Context, vice protocol.Service, id tree.ID) error {
	var (
		old      cache.Copy
		want     content.Ref
		isShadow bool
	)
	err := f.meta.Read(func(c *cache.Cache) error {
		switch e := c.Entry(id); {
		case e == nil || e.IsCached():
		case e.IsShadow():
			old, want, isShadow = f.extensible(c, e), e.Base.Content, true
		case e.IsStale() && f.mayExtend(c, e, e.View().Content):
			old, want = e.Copy, e.View().Content
		}
		return nil
	})
	if err != nil || !old.Exists() || want.Size <= old.Content.Size {
		return err
	}
	var p *partial
	err = f.meta.Write(func(c *cache.Cache) error {
		p = f.claimPartial(c, id, want)
		return nil
	})
	if err != nil {
		return err
	}
	var failure error
	if !isShadow {
		failure = f.extendFrom(ctx, f.Chunks(vice), p, old.Content)
	} else if failure = f.fetchTail(ctx, f.Chunks(vice), p, old); failure == nil {
		return nil
	}
	// Vice may have dropped the old version, and a download can take its room.
	if errors.Is(failure, content.ErrMissing) || datadir.IsFull(failure) {
		failure = errNoExtension
	}
	if err = f.putAside(p, failure); errors.Is(failure, errNoExtension) {
		return err
	}
	return errors.Join(failure, err)
}

// mayExtend reports whether a copy may grow into the version to. One that nobody
// reads does so only in one step, and only if that saves much.
func (f *Fetcher) mayExtend(c *cache.Cache, e *cache.Entry, to content.Ref) bool {
	return f.mayUpdate(c, e) && len(sqliteset.StaleBeside(c, e)) == 0 &&
		(f.config.Files.IsOpen(e.Node) || e.Copy.Size >= extendAbove && to.Size-e.Copy.Size <= extendStep)
}

// findTail returns the last chunk of have, if p's version starts with have.
func (f *Fetcher) findTail(ctx context.Context, chunks content.Source, p *partial, have content.Ref) (content.Leaf, error) {
	last, isShared, err := content.SharedStart(ctx, charting{chunks, f, p.blob}, have, p.Version)
	switch {
	case err != nil:
	case !isShared:
		err = errNoExtension
	case p.Version.Size-have.Size > extendAbove: // much is fetched only once it is sure that the old last chunk is there too
		err = f.withTail(ctx, chunks, p, last, have.Size, func(io.ReaderAt) error { return nil })
	}
	return last, err
}

// extendFrom collects in p all from the last chunk of have on, and appends what is new.
func (f *Fetcher) extendFrom(ctx context.Context, chunks content.Source, p *partial, have content.Ref) error {
	last, err := f.findTail(ctx, chunks, p, have)
	for err == nil && have != p.Version {
		size := min(have.Size+extendStep, p.Version.Size)
		err = f.withTail(ctx, chunks, p, last, size, func(tail io.ReaderAt) error {
			longer, err := content.ScanFile(ctx, tail, size, have, chunks)
			if err != nil {
				return err
			}
			if size == p.Version.Size && longer.Root != p.Version {
				return errNoExtension
			}
			err = f.append(p.File, have, longer, io.NewSectionReader(tail, have.Size, size-have.Size))
			have = longer.Root
			return err
		})
		if err == nil {
			last, _, err = content.SharedStart(ctx, chunks, have, have)
		}
	}
	return err
}

// withTail runs use once p has the bytes of last, and those after it up to size.
func (f *Fetcher) withTail(ctx context.Context, chunks content.Source, p *partial, last content.Leaf, size int64, use func(io.ReaderAt) error) error {
	release, err := f.collect(ctx, chunks, p, last.Offset, size, func(ctx context.Context, bytes int64) (func(), error) {
		return f.config.Space.Reserve(ctx, 2*bytes) // in p, and then in the copy
	})
	if err != nil {
		return err
	}
	defer release()
	tail, err := f.config.Blobs.Open(p.blob)
	if err != nil {
		return err
	}
	defer tail.Close()
	if _, err := last.Read(tail); err != nil && !last.IsZero() {
		return errNoExtension
	}
	return use(tail)
}

// append turns a copy of the version from into a longer one, unless it has changed.
func (f *Fetcher) append(id tree.ID, from content.Ref, to *content.Manifest, added io.Reader) error {
	return f.meta.Write(func(c *cache.Cache) error {
		e := c.Entry(id)
		if e == nil || !e.Copy.Exists() || e.Copy.Content != from || e.Copy.Unsent || !f.mayExtend(c, e, to.Root) {
			return errNoExtension
		}
		if err := f.appendTo(c, e, to.Root, added); err != nil {
			return err
		}
		chunkindex.NoteScan(c.Tx(), e.Copy.Blob, to)
		return nil
	})
}

// appendTo turns a file's copy into the version to, which is the copy followed by added.
func (f *Fetcher) appendTo(c *cache.Cache, e *cache.Entry, to content.Ref, added io.Reader) error {
	size := e.Copy.Content.Size
	// Sealing it again would hide the damage of one that is torn.
	if state, err := f.config.Blobs.State(e.Copy.Blob); err != nil || !state.IsSealedAt(size) {
		return errNoExtension
	}
	c.Watch()
	held := e.Copy
	bytes, err := f.config.Blobs.Overwrite(held.Blob, held.Size, to.Size, size, added)
	if err != nil {
		return errors.Join(err, f.config.Blobs.CutAndSeal(e.Copy.Blob, size))
	}
	held.Content, held.Size, held.Bytes, held.ReadStale = to, to.Size, bytes, false
	f.config.Files.Overwritten(e.Node, held)
	held.Mtime = e.View().Mtime
	c.SetCopy(e, held)
	return nil
}

// IsExtension reports whether the version to is longer than from, and is known to start with it.
func (f *Fetcher) IsExtension(ctx context.Context, from, to content.Ref) bool {
	return to.Size > from.Size && f.WithChunks(ctx, func(ctx context.Context, chunks content.Source) error {
		return checkExtension(ctx, chunks, from, to)
	}) == nil
}

// checkExtension returns nil if the version to starts with all of from.
func checkExtension(ctx context.Context, chunks content.Source, from, to content.Ref) error {
	last, isShared, err := content.SharedStart(ctx, chunks, from, to)
	if err != nil || !isShared {
		return errors.Join(err, errNoExtension)
	}
	longer, err := content.Open(ctx, chunks, to)
	if err == nil {
		_, err = last.Read(longer)
	}
	return err
}
