package fetch

import (
	"context"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// reserver makes room in the cache, as Space.Reserve does.
type reserver func(ctx context.Context, bytes int64) (release func(), err error)

// arrival is a version of a file on its way into the cache. Its blob stays
// in the trash until it is whole.
type arrival struct {
	file    tree.ID
	fresh   cache.Copy
	isWhole bool
	// replaces is the copy that the file had when this one was asked for.
	replaces cache.Copy
	// leaves, if not nil, are the chunks right below the root, for the chunk index.
	leaves []content.Ref
}

func arrivalOf(e *cache.Entry, blob uint64) arrival {
	o := e.View()
	return arrival{
		file: o.ID, replaces: e.Copy,
		fresh: cache.Copy{Blob: blob, Content: o.Content, Size: o.Content.Size, Mtime: o.Mtime},
	}
}

func (a arrival) isCurrent(e *cache.Entry) bool { return a.fresh.Content == e.View().Content }

// precedes reports whether the arrival was asked for before a copy was.
func (a arrival) precedes(held cache.Copy) bool { return a.fresh.Blob < held.Blob }

// isOvertaken reports whether the file has meanwhile got a version that may be newer.
func (a arrival) isOvertaken(e *cache.Entry) bool {
	hasChanged := e.Copy.Exists() && e.Copy.Content != a.replaces.Content
	return hasChanged && !a.isCurrent(e) && (a.precedes(e.Copy) || e.Copy.Blob == a.replaces.Blob)
}

// expect sets a blob aside for a file, if it needs one.
func (f *Fetcher) expect(c *cache.Cache, id tree.ID) (a arrival, isNeeded bool) {
	e := c.Entry(id)
	if !f.needsDownload(c, e) {
		return a, false
	}
	a = arrivalOf(e, c.NextNumber())
	c.Reserve(a.fresh.Blob)
	return a, true
}

// admit makes an arrival its file's copy, or discards it.
func (f *Fetcher) admit(c *cache.Cache, a arrival) {
	e := c.Entry(a.file)
	c.Untrash(a.fresh.Blob)
	if !a.isWhole || !f.needsDownload(c, e) || a.isOvertaken(e) {
		c.Discard(a.fresh.Blob, a.fresh.Bytes)
		return
	}
	c.Watch()
	if root := a.fresh.Content; root.Level == 0 || a.leaves != nil {
		chunkindex.NoteManifest(c.Tx(), a.fresh.Blob, content.ManifestOf(root, a.leaves))
	}
	if f.config.Files.IsOpen(e.Node) {
		c.Supersede(e)
	}
	c.SetCopy(e, a.fresh)
	f.fetched.Add(a.fresh.Size)
}

// download gives a file a copy of its current version. The other files of its database get
// theirs in the same transaction, so they stay a set. One that
// is interrupted goes on where it was, also after a restart.
func (f *Fetcher) download(ctx context.Context, vice protocol.Service, id tree.ID, reserve reserver) error {
	var (
		arrivals []arrival
		partials []*partial
		beside   map[tree.ID]content.Ref
	)
	err := f.meta.Write(func(c *cache.Cache) error {
		file := c.Entry(id)
		if !f.needsDownload(c, file) {
			return nil
		}
		beside = versionsBeside(c, file)
		for _, e := range slices.Concat([]*cache.Entry{file}, sqliteset.StaleBeside(c, file), sqliteset.UncachedBeside(c, file)) {
			p := f.claimPartial(c, e.ID(), e.View().Content)
			arrivals, partials = append(arrivals, arrivalOf(e, p.blob)), append(partials, p)
		}
		return nil
	})
	if err != nil || len(partials) == 0 {
		return err
	}
	for i, p := range partials {
		release, failure := f.collect(ctx, f.Chunks(vice), p, 0, p.Version.Size, reserve)
		if failure == nil {
			defer release()
			arrivals[i].fresh.Bytes, failure = f.finishPartial(p)
		}
		if failure != nil {
			for _, other := range slices.Concat(partials[:i], partials[i+1:]) {
				err = errors.Join(err, f.putAside(other, context.Canceled))
			}
			return errors.Join(failure, err, f.putAside(p, failure))
		}
	}
	return f.meta.Write(func(c *cache.Cache) error {
		file := c.Entry(id)
		isSet := f.needsDownload(c, file) && !arrivals[0].isOvertaken(file) && f.fitBeside(c, arrivals, beside)
		for i, a := range arrivals {
			a.isWhole = isSet
			f.closePartial(c, partials[i])
			f.admit(c, a)
		}
		return nil
	})
}

func (f *Fetcher) finishPartial(p *partial) (bytes int64, err error) {
	file, err := f.openPartial(p)
	if err != nil {
		return 0, err
	}
	bytes, err = file.Finish(p.Version.Size)
	return bytes, errors.Join(err, file.Close())
}
