package volume

import (
	"context"
	"errors"
	"io"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/atlas"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// extendStep is the most that is appended to a copy in one hold of the lock.
const extendStep = 32 << 20

var errNoExtension = errors.New("the new version does not start with the old")

// extend appends to a file's copy, if its new version only adds to the old one.
// Readers then see it grow, and a long log is not copied for the sake of a line.
func (v *Volume) extend(ctx context.Context, vice protocol.Service, id tree.ID) error {
	var have, want content.Ref
	err := v.read(func(c *cache.Cache) error {
		if e := c.Entry(id); e != nil && e.IsStale() && v.mayExtend(c, e, e.View().Content) {
			have, want = e.Copy.Content, e.View().Content
		}
		return nil
	})
	if err != nil || want.Size <= have.Size {
		return err
	}
	var p *partial
	err = v.write(func(c *cache.Cache) error {
		p = v.claimPartial(c, id, want)
		return nil
	})
	if err != nil {
		return err
	}
	failure := v.extendFrom(ctx, v.chunks(vice), p, have)
	// Vice may have dropped the old version, and a download can take its room.
	if errors.Is(failure, content.ErrMissing) || errors.Is(failure, syscall.ENOSPC) {
		failure = errNoExtension
	}
	if err = v.putAside(p, failure); errors.Is(failure, errNoExtension) {
		return err
	}
	return errors.Join(failure, err)
}

// mayExtend reports whether a copy may grow into the version to. One that nobody
// reads does so only in one step, and only if that saves much.
func (v *Volume) mayExtend(c *cache.Cache, e *cache.Entry, to content.Ref) bool {
	return v.mayUpdate(c, e) && len(staleBeside(c, e)) == 0 &&
		(v.files[e.Node] != nil || e.Copy.Size >= prefixAbove && to.Size-e.Copy.Size <= extendStep)
}

// extendFrom collects in p all from the last chunk of have on, and appends what is new.
func (v *Volume) extendFrom(ctx context.Context, chunks content.Source, p *partial, have content.Ref) error {
	last, isShared, err := content.SharedStart(ctx, charting{chunks, v, p.blob}, have, p.Version)
	if err != nil {
		return err
	} else if !isShared {
		return errNoExtension
	}
	// Much is fetched only once it is sure that the old last chunk is there too.
	if p.Version.Size-have.Size > prefixAbove {
		if err := v.withTail(ctx, chunks, p, last, have.Size, func(io.ReaderAt) error { return nil }); err != nil {
			return err
		}
	}
	for err == nil && have != p.Version {
		size := min(have.Size+extendStep, p.Version.Size)
		err = v.withTail(ctx, chunks, p, last, size, func(tail io.ReaderAt) error {
			longer, err := content.ScanFile(ctx, tail, size, have, chunks)
			if err != nil {
				return err
			}
			if size == p.Version.Size && longer.Root != p.Version {
				return errNoExtension
			}
			err = v.append(p.File, have, longer, io.NewSectionReader(tail, have.Size, size-have.Size))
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
func (v *Volume) withTail(ctx context.Context, chunks content.Source, p *partial, last content.Leaf, size int64, use func(io.ReaderAt) error) error {
	release, err := v.collect(ctx, chunks, p, last.Offset, size, func(ctx context.Context, bytes int64) (func(), error) {
		return v.config.Space.Reserve(ctx, 2*bytes) // in p, and then in the copy
	})
	if err != nil {
		return err
	}
	defer release()
	tail, err := v.config.Blobs.Open(p.blob)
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
func (v *Volume) append(id tree.ID, from content.Ref, to *content.Manifest, added io.Reader) error {
	return v.write(func(c *cache.Cache) error {
		e := c.Entry(id)
		if e == nil || !e.Copy.Exists() || e.Copy.Content != from || e.Copy.Unsent || !v.mayExtend(c, e, to.Root) {
			return errNoExtension
		}
		// Sealing it again would hide the damage of one that is torn.
		if state, err := v.config.Blobs.State(e.Copy.Blob); err != nil || !state.IsSealedAt(from.Size) {
			return errNoExtension
		}
		c.Watch()
		held, err := v.overwrite(e.Node, e.Copy, to.Root, from.Size, added)
		if err != nil {
			return errors.Join(err, v.config.Blobs.CutAndSeal(e.Copy.Blob, from.Size))
		}
		held.Mtime = e.View().Mtime
		c.SetCopy(e, held)
		atlas.NoteScan(c.Tx(), held.Blob, to)
		return nil
	})
}
