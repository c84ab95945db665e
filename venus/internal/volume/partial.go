package volume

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
	"github.com/kubecoda/kubecoda/venus/internal/atlas"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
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
// is in the trash, but spared so that its download can resume. The atlas knows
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

// resumePartials spares the partials of the last run.
func (v *Volume) resumePartials() error {
	var found []*partial
	err := v.update(func(c *cache.Cache) error {
		for key, row := range partialRows.Scan(c.Tx(), nil, nil) {
			p := &partial{partialRow: row, blob: kv.NumberOf(key), idleSince: time.Now()}
			// It may have become a copy after the last sync, and a program may have filled its holes.
			// So no download goes on in it, but one may take the chunks that pass their check.
			if v.config.DB.LastRun() == kv.PowerLost {
				p.Version = content.Ref{}
			}
			v.recount(c, p)
			p.inherited = p.bytes
			found = append(found, p)
		}
		for _, p := range found {
			partialRows.Put(c.Tx(), kv.Number(p.blob), p.partialRow)
		}
		return nil
	})
	for _, p := range found {
		delete(v.discarded, p.blob)
	}
	v.partials = found
	return err
}

// recount has the trash count the space that p takes. That discards it.
func (v *Volume) recount(c *cache.Cache, p *partial) {
	state, err := v.config.Blobs.State(p.blob)
	p.bytes, p.exists = state.Bytes, err == nil
	c.Untrash(p.blob)
	c.Discard(p.blob, p.bytes)
}

// claimPartial returns the blob in which to collect a version of a file.
// The caller must admit it, or else put it aside.
func (v *Volume) claimPartial(c *cache.Cache, file tree.ID, version content.Ref) *partial {
	row := partialRow{File: file, Version: version}
	for _, p := range v.partials {
		if p.partialRow == row && !p.idleSince.IsZero() {
			p.idleSince = time.Time{}
			return p
		}
	}
	p := &partial{partialRow: row, blob: c.NextNumber()}
	if c.Reserve(p.blob); version.Level > 0 {
		partialRows.Put(c.Tx(), kv.Number(p.blob), row)
		v.partials = append(v.partials, p)
	}
	return p
}

// closePartial ends p's time as a partial. Those of its file that wait are of no more use.
func (v *Volume) closePartial(c *cache.Cache, p *partial) {
	partialRows.Delete(c.Tx(), kv.Number(p.blob))
	v.partials = slices.DeleteFunc(v.partials, func(other *partial) bool { return other == p })
	v.dropPartials(func(other *partial) bool { return other.File == p.File })
}

// putAside ends the use of p. It is kept if failure has only interrupted its download.
func (v *Volume) putAside(p *partial, failure error) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	keep := slices.Contains(v.partials, p) &&
		(errors.Is(failure, protocol.ErrUnavailable) || errors.Is(failure, context.Canceled) || errors.Is(failure, errNoExtension))
	err := v.update(func(c *cache.Cache) error {
		if v.recount(c, p); !keep {
			v.closePartial(c, p)
		}
		return nil
	})
	if keep {
		v.dropPartials(func(other *partial) bool { return other.File == p.File && other.bytes <= p.bytes })
		delete(v.discarded, p.blob)
		p.idleSince = time.Now()
	}
	return err
}

// Arrived returns the disk space of what interrupted downloads have got of a file.
func (v *Volume) Arrived(file tree.ID) (bytes int64) {
	v.mu.RLock()
	defer v.mu.RUnlock()
	for _, p := range v.partials {
		if p.File == file && !p.idleSince.IsZero() {
			bytes += p.bytes
		}
	}
	return bytes
}

// dropPartials gives up those idle partials that drop picks. The caller holds v.mu.
func (v *Volume) dropPartials(drop func(*partial) bool) {
	v.partials = slices.DeleteFunc(v.partials, func(p *partial) bool {
		if p.idleSince.IsZero() || !drop(p) {
			return false
		}
		v.discarded[p.blob] = true
		return true
	})
}

// expirePartials gives up the partials that have waited too long. The caller holds v.mu.
func (v *Volume) expirePartials(now time.Time) {
	v.dropPartials(func(p *partial) bool { return now.Sub(p.idleSince) > partialPatience })
}

// pressPartials is expirePartials for a cache that is short of room.
func (v *Volume) pressPartials() {
	v.mu.RLock()
	hasAny := len(v.partials) > 0
	v.mu.RUnlock()
	if !hasAny {
		return
	}
	canEvict := v.config.Space.CanEvict()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.dropPartials(func(p *partial) bool { return !canEvict || time.Since(p.idleSince) > pressedPatience })
}

// forgetBlob drops what the cache knows of a blob that has been deleted.
func (v *Volume) forgetBlob(c *cache.Cache, number uint64) {
	c.Untrash(number)
	partialRows.Delete(c.Tx(), kv.Number(number))
	delete(v.outbox.prefixes, number)
}

// collect puts into p the chunks that have any of the bytes from one offset up to
// another. The room for them is reserved until release is called.
func (v *Volume) collect(ctx context.Context, chunks content.Source, p *partial, from, to int64, reserve reserver) (release func(), err error) {
	bytes, err := v.spaceFor(ctx, charting{chunks, v, p.blob}, p.Version, from, to)
	if err != nil {
		return nil, err
	}
	if release, err = reserve(ctx, max(bytes-p.bytes, 0)); err != nil {
		return nil, err
	}
	file, err := v.openPartial(p)
	if err == nil {
		write := func(leaf content.Leaf, plain []byte) error { return v.writeLeaf(file, p, leaf, plain) }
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
func (v *Volume) spaceFor(ctx context.Context, indexes content.Source, version content.Ref, from, to int64) (bytes int64, err error) {
	for leaves, err := range content.Stretches(ctx, indexes, version, from, to) {
		if err != nil {
			return 0, err
		} else if bytes > v.config.Space.Limit() {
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
func (v *Volume) openPartial(p *partial) (*blob.File, error) {
	if p.exists {
		return v.config.Blobs.OpenToWrite(p.blob)
	}
	file, err := v.config.Blobs.Create(p.blob)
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
func (v *Volume) writeLeaf(file *blob.File, p *partial, leaf content.Leaf, plain []byte) error {
	if err := content.WriteSparse(file, plain, leaf.Offset); err != nil || p.Version.Level == 0 {
		return err
	}
	p.written.Add(leaf.Offset, leaf.Size)
	return v.chart(func(tx *kv.Tx) { atlas.NoteLeaf(tx, p.blob, leaf) })
}
