package fetch

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

const (
	// SmallFile is the size up to which files are fetched many to a call.
	SmallFile = 1 << 20
	// batchStep is how many files of a batch are dealt with in one hold of the lock.
	batchStep = 256
)

// download is a file of a batch.
type download struct {
	arrival
	transfer *transfer
	release  func()

	mu sync.Mutex
	// blob is open from the first chunk to the last, and missing counts the bytes between.
	blob    *blob.File
	missing int64
}

// isBatchable reports whether a file gains nothing by being fetched on its own.
func (f *Fetcher) isBatchable(c *cache.Cache, e *cache.Entry) bool {
	want := e.View().Content
	if e.IsShadow() && f.extensible(c, e).Exists() {
		return false
	}
	return !want.IsZero() && want.Size <= SmallFile && want.Level <= 1 && !f.config.Files.IsOpen(e.Node) &&
		min(e.Copy.Size, want.Size) <= content.MaxChunk && len(sqliteset.CachedBeside(c, e))+len(sqliteset.UncachedBeside(c, e)) == 0
}

// fetchBatch fetches those of files that are small and that nobody else is fetching.
// Each enters the cache as soon as it is whole, so a failure wastes little.
func (f *Fetcher) fetchBatch(ctx context.Context, chunks content.Source, files []tree.ID, how prefetchOptions) (err error) {
	var downloads []*download
	for step := range slices.Chunk(files, batchStep) {
		if err == nil {
			downloads, err = f.expectDownloads(downloads, step, how)
		}
	}
	for _, p := range downloads {
		if err == nil {
			p.release, err = how.room.Reserve(ctx, cache.CostOf(p.fresh.Size))
		}
	}
	ready, admitted := make(chan *download, len(downloads)), make(chan error)
	go func() { admitted <- f.admitDownloads(ready, how) }()
	if err == nil {
		err = f.fillDownloads(ctx, chunks, downloads, ready)
	}
	for _, p := range downloads {
		if !p.isWhole {
			if p.blob != nil {
				err = errors.Join(err, p.blob.Close())
			}
			ready <- p
		}
	}
	close(ready)
	return errors.Join(err, <-admitted)
}

func (f *Fetcher) expectDownloads(downloads []*download, files []tree.ID, how prefetchOptions) ([]*download, error) {
	f.meta.Lock()
	defer f.meta.Unlock()
	var arrivals []arrival
	err := f.meta.Update(func(c *cache.Cache) error {
		for _, id := range files {
			if e := c.Entry(id); e != nil && f.arriving[id] == nil && f.isBatchable(c, e) {
				if a, isNeeded := f.expect(c, id); isNeeded {
					arrivals = append(arrivals, a)
				}
			}
		}
		return nil
	})
	if err != nil {
		return downloads, err
	}
	for _, a := range arrivals {
		p := &download{arrival: a, transfer: f.beginTransfer(a.file), missing: a.fresh.Size}
		p.transfer.patience, downloads = how.patience, append(downloads, p)
	}
	return downloads, nil
}

// fillDownloads sends each download to ready once it is whole. Those of one chunk do
// not wait for the indexes of the others.
func (f *Fetcher) fillDownloads(ctx context.Context, chunks content.Source, downloads []*download, ready chan<- *download) error {
	var byLevel [2][]*download
	for _, p := range downloads {
		byLevel[p.fresh.Content.Level] = append(byLevel[p.fresh.Content.Level], p)
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, alike := range byLevel {
		group.Go(func() error { return f.fillAlike(ctx, chunks, alike, ready) })
	}
	return group.Wait()
}

// fillAlike fetches the downloads' indexes and then their bytes.
func (f *Fetcher) fillAlike(ctx context.Context, chunks content.Source, downloads []*download, ready chan<- *download) error {
	leaves, err := leavesOf(ctx, chunks, downloads)
	if err != nil {
		return err
	}
	type place struct {
		*download
		offset int64
	}
	var (
		needed []content.Ref
		places = map[content.Ref][]place{}
	)
	for _, p := range downloads {
		var offset int64
		p.leaves = leaves[p.fresh.Content]
		for _, leaf := range p.leaves {
			if places[leaf] == nil {
				needed = append(needed, leaf)
			}
			places[leaf], offset = append(places[leaf], place{p, offset}), offset+leaf.Size
		}
	}
	return content.Fetch(ctx, chunks, needed, func(leaf content.Ref, plain []byte) error {
		for _, at := range places[leaf] {
			if isWhole, err := at.write(f.config.Blobs, plain, at.offset); err != nil {
				return err
			} else if isWhole {
				ready <- at.download
			}
		}
		return nil
	})
}

// leavesOf returns the chunks of bytes of each download's version.
func leavesOf(ctx context.Context, chunks content.Source, downloads []*download) (map[content.Ref][]content.Ref, error) {
	var (
		mu      sync.Mutex
		indexes []content.Ref
		leaves  = map[content.Ref][]content.Ref{}
	)
	for _, p := range downloads {
		root := p.fresh.Content
		if root.Level > 0 && leaves[root] == nil {
			indexes = append(indexes, root)
		}
		leaves[root] = []content.Ref{root}
	}
	return leaves, content.Fetch(ctx, chunks, indexes, func(index content.Ref, plain []byte) (err error) {
		mu.Lock()
		defer mu.Unlock()
		leaves[index], err = content.Loose(index, plain).Children()
		return err
	})
}

func (p *download) write(blobs blob.Dir, plain []byte, offset int64) (isWhole bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.blob == nil {
		if p.blob, err = blobs.Create(p.fresh.Blob); err != nil {
			return false, err
		}
	}
	if err := content.WriteSparse(p.blob, plain, offset); err != nil {
		return false, err
	}
	if p.missing -= int64(len(plain)); p.missing > 0 {
		return false, nil
	}
	p.fresh.Bytes, err = p.blob.Finish(p.fresh.Size)
	err, p.blob = errors.Join(err, p.blob.Close()), nil
	p.isWhole = err == nil
	return p.isWhole, err
}

// admitDownloads commits downloads as they come, many to a transaction.
func (f *Fetcher) admitDownloads(ready <-chan *download, how prefetchOptions) (err error) {
	for first := range ready {
		group := []*download{first}
		for len(ready) > 0 && len(group) < batchStep {
			group = append(group, <-ready)
		}
		f.meta.Lock()
		err = errors.Join(err, f.meta.Update(func(c *cache.Cache) error {
			for _, p := range group {
				f.admit(c, p.arrival)
				how.stamp(c, p.file)
			}
			return nil
		}))
		for _, p := range group {
			f.endTransferLocked(p.transfer)
		}
		f.meta.Unlock()
		for _, p := range group {
			if p.release != nil {
				p.release()
			}
		}
	}
	return err
}
