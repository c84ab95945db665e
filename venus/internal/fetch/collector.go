package fetch

import (
	"context"
	"errors"
	"sync"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// Collector puts the chunks that a stream fetches in a partial, from which a download can
// go on. It is safe for concurrent use.
type Collector struct {
	fetcher *Fetcher

	mu sync.Mutex
	// partial is nil while nothing is kept.
	partial  *partial
	file     *blob.File
	transfer *transfer
	// room is for the chunks that have been put in the partial.
	room *space.Grant
}

// NewCollector returns a Collector that keeps nothing until it is started.
func (f *Fetcher) NewCollector() *Collector { return &Collector{fetcher: f} }

var errNotKeeping = errors.New("the stream's chunks are not being kept")

func (k *Collector) current() *partial {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.partial
}

// Source returns chunks, with the indexes that pass kept too.
func (k *Collector) Source(chunks content.Source) content.Source {
	if p := k.current(); p != nil {
		return charting{chunks, k.fetcher, p.blob}
	}
	return chunks
}

// Keep puts a chunk of a version in the partial.
func (k *Collector) Keep(version content.Ref, leaf content.Leaf, plain []byte) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case k.partial == nil || k.partial.Version != version:
		return errNotKeeping
	case k.partial.has(leaf):
		return nil
	}
	counted := min(leaf.Size, k.partial.inherited)
	if err := k.room.Grow(leaf.Size - counted); err != nil {
		return err
	}
	k.partial.inherited -= counted
	return k.fetcher.writeLeaf(k.file, k.partial, leaf, plain)
}

// Fill keeps what has not been kept yet. It shares the partial with the stream's
// readers, so neither fetches what the other has got.
func (k *Collector) Fill(ctx context.Context, chunks content.Source) error {
	p := k.current()
	if p == nil {
		return errNotKeeping
	}
	return p.fetchRest(ctx, k.Source(chunks), 0, p.Version.Size, func(leaf content.Leaf, plain []byte) error {
		return k.Keep(p.Version, leaf, plain)
	})
}

// Start takes the place of a download of file in the background, until Stop or until a
// program needs the whole file. roomFor then returns the room for the version that is
// to be kept, or nil to keep nothing.
func (k *Collector) Start(ctx context.Context, file tree.ID, roomFor func() (*space.Grant, tree.Object)) {
	f := k.fetcher
	k.mu.Lock()
	defer k.mu.Unlock()
	f.meta.RLock()
	other := f.arriving[file]
	f.meta.RUnlock()
	if k.partial != nil || other != nil && other.yield == nil {
		return
	}
	t := f.takeOver(ctx, file, k.Stop)
	room, o := roomFor()
	var p *partial
	if room != nil {
		_ = f.meta.Write(func(c *cache.Cache) error { // without a partial nothing is kept
			p = f.claimPartial(c, o.ID, o.Content)
			return nil
		})
	}
	if p != nil {
		opened, err := f.openPartial(p)
		if err == nil {
			k.partial, k.file, k.transfer, k.room = p, opened, t, room
			return
		}
		f.config.Logger.Warn("cannot keep a file that is being read", "error", errors.Join(err, f.putAside(p, err)))
	}
	f.endTransfer(t)
}

// Stop leaves the partial to whoever fetches the file next.
func (k *Collector) Stop() {
	f := k.fetcher
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.partial == nil {
		return
	}
	err := k.file.Close()
	if f.config.Remote.Lifetime().Err() == nil {
		err = errors.Join(err, f.putAside(k.partial, context.Canceled))
	}
	if err != nil {
		f.config.Logger.Warn("cannot keep a file that is being read", "error", err)
	}
	k.room.Release()
	f.endTransfer(k.transfer)
	k.partial = nil
}

// Assemble gives a file its copy, if all the chunks are in the cache or with neighbours.
// ctx bounds only the wait for another transfer. The caller is in remote.Caller.WhileOpen.
func (f *Fetcher) Assemble(ctx context.Context, file tree.ID, room *space.Grant) error {
	t := f.takeOver(ctx, file, nil)
	defer f.endTransfer(t)
	return f.download(f.config.Remote.Lifetime(), nowhere{}, file, room.Reserve)
}
