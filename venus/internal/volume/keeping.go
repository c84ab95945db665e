package volume

import (
	"context"
	"errors"
	"sync"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// keeping puts what a stream fetches in a partial, from which a download can go on.
type keeping struct {
	mu sync.Mutex
	// partial is nil while nothing is kept.
	partial  *partial
	file     *blob.File
	transfer *transfer
	// room is for the chunks that have been put in the partial.
	room *space.Grant
}

var errNotKeeping = errors.New("the stream's chunks are not being kept")

func (k *keeping) current() *partial {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.partial
}

// source returns chunks, with the indexes that pass kept too.
func (k *keeping) source(v *Volume, chunks content.Source) content.Source {
	if p := k.current(); p != nil {
		return charting{chunks, v, p.blob}
	}
	return chunks
}

// keep puts a chunk of a version in the partial.
func (k *keeping) keep(v *Volume, version content.Ref, leaf content.Leaf, plain []byte) error {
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
	return v.writeLeaf(k.file, k.partial, leaf, plain)
}

// fill keeps what has not been kept yet. It shares the partial with the stream's
// readers, so neither fetches what the other has got.
func (k *keeping) fill(ctx context.Context, v *Volume, chunks content.Source) error {
	p := k.current()
	if p == nil {
		return errNotKeeping
	}
	return p.fetchRest(ctx, k.source(v, chunks), 0, p.Version.Size, func(leaf content.Leaf, plain []byte) error {
		return k.keep(v, p.Version, leaf, plain)
	})
}

// roomFor returns a grant at the rank of a stream's file, if the rest of that would fit.
// So reading a large file once does not push out what is hoarded.
func (v *Volume) roomFor(s *stream) (room *space.Grant, o tree.Object) {
	var rank priority.Rank
	err := v.ranked(func(c *cache.Cache) error {
		if e := c.ByNode(s.node); e != nil && !e.Copy.Exists() && e.View().Content == s.object.Content {
			standing := e.Standing
			standing.Used = v.config.Space.Use()
			o, rank = s.object, v.config.Space.Scale().Rank(standing)
		}
		return nil
	})
	if err != nil || !o.Exists() {
		return nil, o
	}
	rest := o.Content.Size - v.Arrived(o.ID)
	if affordable, err := v.config.Space.Affordable(rank, rest); err != nil || affordable < rest {
		return nil, o
	}
	return v.config.Space.EmptyGrant(rank), o
}

// resumeKeeping is startKeeping, unless anything is fetching the file.
func (v *Volume) resumeKeeping(s *stream) {
	s.finishing.Lock()
	defer s.finishing.Unlock()
	_ = v.whileOpen(func() error { // a closed volume keeps nothing
		v.mu.RLock()
		isFree := v.arriving[s.object.ID] == nil
		v.mu.RUnlock()
		if isFree {
			v.startKeeping(s)
		}
		return nil
	})
}

// startKeeping takes the place of a download in the background.
func (v *Volume) startKeeping(s *stream) {
	k := &s.keeping
	k.mu.Lock()
	defer k.mu.Unlock()
	v.mu.RLock()
	file := s.object.ID
	other := v.arriving[file]
	v.mu.RUnlock()
	if k.partial != nil || other != nil && other.yield == nil {
		return
	}
	t := v.takeOver(s.ctx, file, func() { v.stopKeeping(s) })
	room, o := v.roomFor(s)
	var p *partial
	if room != nil {
		_ = v.write(func(c *cache.Cache) error { // without a partial nothing is kept
			p = v.claimPartial(c, o.ID, o.Content)
			return nil
		})
	}
	if p != nil {
		opened, err := v.openPartial(p)
		if err == nil {
			k.partial, k.file, k.transfer, k.room = p, opened, t, room
			return
		}
		v.config.Logger.Warn("cannot keep a file that is being read", "error", errors.Join(err, v.putAside(p, err)))
	}
	v.endTransfer(t)
}

// stopKeeping leaves the partial to whoever fetches the file next.
func (v *Volume) stopKeeping(s *stream) {
	k := &s.keeping
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.partial == nil {
		return
	}
	err := k.file.Close()
	if v.lifetime.Err() == nil {
		err = errors.Join(err, v.putAside(k.partial, context.Canceled))
	}
	if err != nil {
		v.config.Logger.Warn("cannot keep a file that is being read", "error", err)
	}
	k.room.Release()
	v.endTransfer(k.transfer)
	k.partial = nil
}
