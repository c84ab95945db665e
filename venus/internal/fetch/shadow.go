package fetch

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// The next version of a hoarded file is fetched into a shadow, like any other file, and
// takes the file's place at the hoard's switch. If it only appends to the file's copy,
// the shadow gets just the tail, and the switch appends that.

// extensible returns the copy that a shadow's version may be appended to, or the zero Copy.
func (f *Fetcher) extensible(c *cache.Cache, shadow *cache.Entry) cache.Copy {
	file, want := c.Entry(shadow.ShadowOf), shadow.Base.Content
	if file == nil || !file.Copy.Exists() || file.Copy.Unsent || file.Copy.Size >= want.Size {
		return cache.Copy{}
	}
	if len(sqliteset.CachedBeside(c, file)) > 0 || !f.mayExtend(c, file, want) {
		return cache.Copy{}
	}
	return file.Copy
}

// fetchTail gives a shadow what its version, p's, appends to the copy old.
func (f *Fetcher) fetchTail(ctx context.Context, chunks content.Source, p *partial, old cache.Copy) error {
	last, err := f.findTail(ctx, chunks, p, old.Content)
	if err != nil {
		return err
	}
	return f.withTail(ctx, chunks, p, last, p.Version.Size, func(tail io.ReaderAt) error {
		longer, err := content.ScanFile(ctx, tail, p.Version.Size, old.Content, chunks)
		if err != nil {
			return err
		} else if longer.Root != p.Version {
			return errNoExtension
		}
		fresh := cache.Copy{Blob: p.blob, Content: p.Version, Size: p.Version.Size, Extends: old.Content}
		if fresh.Bytes, err = f.finishPartial(p); err != nil {
			return err
		}
		return f.meta.Write(func(c *cache.Cache) error {
			shadow := c.Entry(p.File)
			if shadow == nil || shadow.Base.Content != p.Version || f.extensible(c, shadow).Blob != old.Blob {
				return errNoExtension
			}
			f.closePartial(c, p)
			c.Untrash(p.blob)
			c.SetCopy(shadow, fresh)
			chunkindex.NoteScan(c.Tx(), old.Blob, longer) // its rows are hints, so they may come early
			return nil
		})
	})
}

// MayReplace reports whether a new version of a file could become its copy now. The
// caller holds the lock.
func (f *Fetcher) MayReplace(c *cache.Cache, file *cache.Entry) bool { return f.needsDownload(c, file) }

// TakeShadows gives files the versions that their shadows hold, as part of the switch.
func (f *Fetcher) TakeShadows(c *cache.Cache) {
	// The files of a database change together or not at all.
	isBehind := func(e *cache.Entry) bool { return c.Shadow(e) == nil || !f.needsDownload(c, e) }
	files := slices.DeleteFunc(c.Shadowed(), func(file *cache.Entry) bool {
		return isBehind(file) || slices.ContainsFunc(sqliteset.StaleBeside(c, file), isBehind)
	})
	for _, file := range files {
		if err := f.takeShadow(c, file, c.Shadow(file)); err != nil {
			f.config.Logger.Warn("cannot append to a hoarded file; it is fetched anew", "path", c.Describe(file.ID()), "error", err)
		}
	}
}

func (f *Fetcher) takeShadow(c *cache.Cache, file, shadow *cache.Entry) error {
	isOpen := f.config.Files.IsOpen(file.Node)
	// A reader that has come since the fetch began must see the file grow too.
	if !shadow.Copy.Extends.IsZero() || isOpen && len(sqliteset.CachedBeside(c, file)) == 0 && f.startsWith(shadow.Copy, file.Copy) {
		return f.appendShadow(c, file, shadow.Copy)
	}
	if isOpen {
		c.Supersede(file)
	}
	c.TakeShadow(file, shadow)
	return nil
}

func (f *Fetcher) appendShadow(c *cache.Cache, file *cache.Entry, next cache.Copy) error {
	source, err := f.config.Blobs.Open(next.Blob)
	if err != nil {
		return err
	}
	added := io.NewSectionReader(source, file.Copy.Size, next.Size-file.Copy.Size)
	return errors.Join(f.appendTo(c, file, next.Content, added), source.Close())
}

// startsWith reports whether a copy is a longer version of another. It runs under the
// lock, so it says no if that takes long to find out.
func (f *Fetcher) startsWith(longer, shorter cache.Copy) bool {
	if longer.Size <= shorter.Size || shorter.Size > extendAbove {
		return false
	}
	var starts [2][]byte
	for i, held := range [...]cache.Copy{longer, shorter} {
		file, err := f.config.Blobs.Open(held.Blob)
		if err != nil {
			return false
		}
		starts[i], err = io.ReadAll(io.NewSectionReader(file, 0, shorter.Size))
		if errors.Join(err, file.Close()) != nil {
			return false
		}
	}
	return bytes.Equal(starts[0], starts[1])
}
