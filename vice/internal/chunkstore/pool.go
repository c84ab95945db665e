package chunkstore

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// place says where a chunk is.
type place struct {
	Pack   uint64 `cbor:"1,keyasint"`
	Offset int64  `cbor:"2,keyasint"`
	// Length includes the record's header.
	Length int   `cbor:"3,keyasint"`
	Size   int64 `cbor:"4,keyasint"`
	// Wanted is the store's age when the chunk was last put or asked about.
	Wanted time.Duration `cbor:"5,keyasint"`
	// Committed says that a commit has named the chunk since then.
	Committed bool `cbor:"6,keyasint,omitzero"`
	// Died is the store's age when a collection found that nothing needs the committed chunk any more.
	Died time.Duration `cbor:"7,keyasint,omitzero"`
}

func keyOf(ref content.Ref) []byte { return append([]byte{ref.Level}, ref.Hash[:]...) }

// Pool is the chunks of a volume and of its snapshots and clones. It
// implements content.Store, and verifies every chunk that comes or goes.
type Pool struct {
	store *Store
	id    tree.ID
	scope []byte
	dir   string

	// The locks are taken in this order.
	//
	// rearranging keeps Review from taking back a record whose pack is being emptied.
	rearranging sync.Mutex
	// removal is held for writing while chunks or packs are taken away, and for
	// reading by whoever relies on their staying.
	removal sync.RWMutex
	// appending is held while a pack grows, and guards active.
	appending sync.Mutex
	active    pack
	// rows is held while the index changes, and guards wanted.
	rows sync.Mutex
	// wanted holds what was put or asked about during a collection, else is nil.
	wanted map[content.Ref]bool
	// holed says that a chunk has been lost, so that an index may be here
	// without its whole subtree.
	holed atomic.Bool
	// added counts the bytes of the chunks that have been put since the store was opened.
	added atomic.Int64

	queueMu sync.Mutex
	queue   []*put
}

var _ content.Store = (*Pool)(nil)

func lookup(tx *kv.Tx, ref content.Ref) (place, bool) {
	at, found := places.Get(tx, keyOf(ref))
	return at, found && at.Size == ref.Size
}

// Has implements content.Store. What it reports present is spared by garbage
// collection as if it had just been put.
func (p *Pool) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	p.removal.RLock()
	defer p.removal.RUnlock()
	has, err := p.whole(ctx, refs)
	if err != nil {
		return nil, err
	}
	return has, p.update(func(tx *kv.Tx) {
		for i, ref := range refs {
			if has[i] {
				p.want(tx, ref)
			}
		}
	})
}

// Holds is Has without any effect on garbage collection.
func (p *Pool) Holds(ctx context.Context, refs []content.Ref) ([]bool, error) {
	p.removal.RLock()
	defer p.removal.RUnlock()
	return p.whole(ctx, refs)
}

func (p *Pool) update(change func(*kv.Tx)) error {
	p.rows.Lock()
	defer p.rows.Unlock()
	return p.store.index.Update(p.scope, func(tx *kv.Tx) error {
		change(tx)
		return nil
	})
}

// want renews a chunk's lease, within update.
func (p *Pool) want(tx *kv.Tx, ref content.Ref) {
	if p.wanted != nil {
		p.wanted[ref] = true
	}
	if at, found := lookup(tx, ref); found && (at.Committed || p.store.age()-at.Wanted > time.Second) {
		at.Wanted, at.Committed, at.Died = p.store.age(), false, 0
		places.Put(tx, keyOf(ref), at)
	}
}

// whole reports which chunks are here with all that is below them. That takes
// one look-up each, unless the pool has holes.
func (p *Pool) whole(ctx context.Context, refs []content.Ref) ([]bool, error) {
	has := make([]bool, len(refs))
	err := p.store.index.View(p.scope, func(tx *kv.Tx) error {
		for i, ref := range refs {
			_, has[i] = lookup(tx, ref)
		}
		return ctx.Err()
	})
	for i, ref := range refs {
		if err == nil && has[i] && ref.Level > 0 && p.holed.Load() {
			has[i], err = p.wholeBelow(ctx, ref)
		}
	}
	return has, err
}

func (p *Pool) wholeBelow(ctx context.Context, index content.Ref) (bool, error) {
	children, err := p.children(index)
	if errors.Is(err, content.ErrMissing) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	has, err := p.whole(ctx, children)
	for _, whole := range has {
		if !whole {
			return false, err
		}
	}
	return err == nil, err
}

func (p *Pool) children(index content.Ref) ([]content.Ref, error) {
	reader := packReader{pool: p}
	defer reader.close()
	_, children, err := p.read(&reader, index)
	return children, err
}

// Get implements content.Source. A damaged chunk is missing from then on.
func (p *Pool) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	chunks, err := p.Find(ctx, refs)
	for _, chunk := range chunks {
		if chunk.Packed == nil {
			return nil, missing(chunk.Ref)
		}
	}
	return chunks, err
}

// Find is Get, but gives a chunk that is missing no bytes instead of failing.
func (p *Pool) Find(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	p.removal.RLock()
	defer p.removal.RUnlock()
	reader := packReader{pool: p}
	defer reader.close()
	chunks := make([]content.Chunk, len(refs))
	for i, ref := range refs {
		chunk, _, err := p.read(&reader, ref)
		if err != nil && !errors.Is(err, content.ErrMissing) {
			return nil, err
		}
		chunks[i] = content.Chunk{Ref: ref, Packed: chunk.Packed}
	}
	return chunks, ctx.Err()
}

func missing(ref content.Ref) error { return fmt.Errorf("%w: %s", content.ErrMissing, ref.Hash) }

// read returns a verified chunk, and turns a damaged one into a hole.
func (p *Pool) read(reader *packReader, ref content.Ref) (content.Chunk, []content.Ref, error) {
	var at place
	err := p.store.index.View(p.scope, func(tx *kv.Tx) error {
		var found bool
		if at, found = lookup(tx, ref); !found {
			return missing(ref)
		}
		return nil
	})
	if err != nil {
		return content.Chunk{}, nil, err
	}
	chunk, children, err := reader.read(ref, at)
	if errors.Is(err, content.ErrCorrupt) {
		p.store.config.Logger.Error("found a damaged chunk", "pack", p.packPath(at.Pack), "offset", at.Offset, "error", err)
		if err = p.lose(ref, at); err == nil {
			err = missing(ref)
		}
		return content.Chunk{}, nil, err
	}
	return chunk, children, err
}

// isMediumError reports whether the disk or its file system has lost the data.
func isMediumError(err error) bool {
	return errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG)
}
