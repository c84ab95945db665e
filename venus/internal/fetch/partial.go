package fetch

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/extents"
)

const (
	// A partial waits this long for its download to go on.
	partialPatience = 7 * 24 * time.Hour
	// If room is short, it comes before cached files for only this long.
	pressedPatience = 10 * time.Minute
)

// partialRows holds the partials by blob.
const partialRows kv.Table[partialRow] = 'P'

type partialRow struct {
	File    tree.ID     `cbor:"1,keyasint"`
	Version content.Ref `cbor:"2,keyasint"`
}

// partial is a blob that has some chunks of a version, each in its place. It
// is in the trash, but spared so that its download can resume. The chunk index knows
// its chunks, also after a restart.
type partial struct {
	partialRow
	blob   uint64
	exists bool
	// bytes is its space as the trash counts it.
	bytes int64
	// inherited is how much of that an earlier process wrote. Those chunks are written
	// again, and need no more room.
	inherited int64
	// idleSince is zero while a download has it.
	idleSince time.Time
	// written are the chunks that this process has put in it.
	written extents.Set
}

// ResumePartials spares the partials of the last run.
func (f *Fetcher) ResumePartials() error {
	var found []*partial
	err := f.meta.Update(func(c *cache.Cache) error {
		for key, row := range partialRows.Scan(c.Tx(), nil, nil) {
			p := &partial{partialRow: row, blob: kv.NumberOf(key), idleSince: time.Now()}
			// It may have become a copy after the last sync, and a program may have filled its holes.
			// So no download goes on in it, but one may take the chunks that pass their check.
			if f.config.DB.LastRun() == kv.PowerLost {
				p.Version = content.Ref{}
			}
			f.recount(c, p)
			p.inherited = p.bytes
			found = append(found, p)
		}
		for _, p := range found {
			partialRows.Put(c.Tx(), kv.Number(p.blob), p.partialRow)
		}
		return nil
	})
	for _, p := range found {
		f.config.Trash.Reclaim(p.blob)
	}
	f.partials = found
	return err
}

// recount has the trash count the space that p takes. That discards it.
func (f *Fetcher) recount(c *cache.Cache, p *partial) {
	state, err := f.config.Blobs.State(p.blob)
	p.bytes, p.exists = state.Bytes, err == nil
	c.Untrash(p.blob)
	c.Discard(p.blob, p.bytes)
}

// claimPartial returns the blob in which to collect a version of a file.
// The caller must admit it, or else put it aside.
func (f *Fetcher) claimPartial(c *cache.Cache, file tree.ID, version content.Ref) *partial {
	row := partialRow{File: file, Version: version}
	for _, p := range f.partials {
		if p.partialRow == row && !p.idleSince.IsZero() {
			p.idleSince = time.Time{}
			return p
		}
	}
	p := &partial{partialRow: row, blob: c.NextNumber()}
	if c.Reserve(p.blob); version.Level > 0 {
		partialRows.Put(c.Tx(), kv.Number(p.blob), row)
		f.partials = append(f.partials, p)
	}
	return p
}

// closePartial ends p's time as a partial. Those of its file that wait are of no more use.
func (f *Fetcher) closePartial(c *cache.Cache, p *partial) {
	partialRows.Delete(c.Tx(), kv.Number(p.blob))
	f.partials = slices.DeleteFunc(f.partials, func(other *partial) bool { return other == p })
	f.dropPartials(func(other *partial) bool { return other.File == p.File })
}

// putAside ends the use of p. It is kept if failure has only interrupted its download.
func (f *Fetcher) putAside(p *partial, failure error) error {
	f.meta.Lock()
	defer f.meta.Unlock()
	keep := slices.Contains(f.partials, p) &&
		(errors.Is(failure, protocol.ErrUnavailable) || errors.Is(failure, context.Canceled) || errors.Is(failure, errNoExtension))
	err := f.meta.Update(func(c *cache.Cache) error {
		if f.recount(c, p); !keep {
			f.closePartial(c, p)
		}
		return nil
	})
	if keep {
		f.dropPartials(func(other *partial) bool { return other.File == p.File && other.bytes <= p.bytes })
		f.config.Trash.Reclaim(p.blob)
		p.idleSince = time.Now()
	}
	return err
}

// Arrived returns the disk space of what interrupted downloads have got of a file.
func (f *Fetcher) Arrived(file tree.ID) (bytes int64) {
	f.meta.RLock()
	defer f.meta.RUnlock()
	for _, p := range f.partials {
		if p.File == file && !p.idleSince.IsZero() {
			bytes += p.bytes
		}
	}
	return bytes
}

// dropPartials gives up those idle partials that drop picks. The caller holds the lock.
func (f *Fetcher) dropPartials(drop func(*partial) bool) {
	f.partials = slices.DeleteFunc(f.partials, func(p *partial) bool {
		if p.idleSince.IsZero() || !drop(p) {
			return false
		}
		f.config.Trash.Discard(p.blob)
		return true
	})
}

// ExpirePartials gives up the partials that have waited too long. The caller holds the lock.
func (f *Fetcher) ExpirePartials(now time.Time) {
	f.dropPartials(func(p *partial) bool { return now.Sub(p.idleSince) > partialPatience })
}

// PressPartials is ExpirePartials for a cache that is short of room.
func (f *Fetcher) PressPartials(now time.Time) {
	f.dropPartials(func(p *partial) bool { return now.Sub(p.idleSince) > pressedPatience })
}

// PartialBytes returns the disk space that DropPartials would free. The caller holds the lock.
func (f *Fetcher) PartialBytes() (bytes int64) {
	for _, p := range f.partials {
		if !p.idleSince.IsZero() {
			bytes += p.bytes
		}
	}
	return bytes
}

// DropPartials gives up all interrupted downloads. The caller holds the lock.
func (f *Fetcher) DropPartials() { f.dropPartials(func(*partial) bool { return true }) }

// collect puts into p the chunks that have any of the bytes from one offset up to
// another. The room for them is reserved until release is called.
func (f *Fetcher) collect(ctx context.Context, chunks content.Source, p *partial, from, to int64, reserve reserver) (release func(), err error) {
	bytes, err := f.spaceFor(ctx, charting{chunks, f, p.blob}, p.Version, from, to)
	if err != nil {
		return nil, err
	}
	if release, err = reserve(ctx, max(bytes-p.bytes, 0)); err != nil {
		return nil, err
	}
	file, err := f.openPartial(p)
	if err == nil {
		write := func(leaf content.Leaf, plain []byte) error { return f.writeLeaf(file, p, leaf, plain) }
		err = errors.Join(p.fetchRest(ctx, chunks, from, to, write), file.Close())
	}
	if err != nil {
		release()
		return nil, err
	}
	return release, nil
}

// spaceFor returns the space that a part of a version may take. It gives up on a
// part that no eviction could make room for.
func (f *Fetcher) spaceFor(ctx context.Context, indexes content.Source, version content.Ref, from, to int64) (bytes int64, err error) {
	for leaves, err := range content.Stretches(ctx, indexes, version, from, to) {
		if err != nil {
			return 0, err
		} else if bytes > f.config.Space.Limit() {
			return 0, syscall.ENOSPC
		}
		for _, leaf := range leaves {
			bytes += leaf.Size
		}
	}
	return bytes, nil
}

// fetchRest hands use the chunks of a part of the version that have not been written.
func (p *partial) fetchRest(ctx context.Context, chunks content.Source, from, to int64, use func(content.Leaf, []byte) error) error {
	for leaves, err := range content.Stretches(ctx, chunks, p.Version, from, to) {
		if err == nil {
			err = content.FetchLeaves(ctx, chunks, slices.DeleteFunc(leaves, p.has), use)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *partial) has(leaf content.Leaf) bool { return p.written.Has(leaf.Offset) }

// openPartial opens p for writing. At first it makes it empty, and as long as its
// version, so that zeros at the end of a chunk can be read.
func (f *Fetcher) openPartial(p *partial) (*blob.File, error) {
	if p.exists {
		return f.config.Blobs.OpenToUpdate(p.blob)
	}
	file, err := f.config.Blobs.Create(p.blob)
	if err != nil {
		return nil, err
	}
	if err := file.Truncate(p.Version.Size); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	p.exists = true
	return file, nil
}

// writeLeaf puts a chunk in its place in file, which is p's blob.
func (f *Fetcher) writeLeaf(file *blob.File, p *partial, leaf content.Leaf, plain []byte) error {
	if err := content.WriteSparse(file, plain, leaf.Offset); err != nil || p.Version.Level == 0 {
		return err
	}
	p.written.Add(leaf.Offset, leaf.Size)
	return f.ChunkIndex().Update(func(tx *kv.Tx) { chunkindex.NoteLeaf(tx, p.blob, leaf) })
}
