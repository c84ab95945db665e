package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

const (
	// mendPatience is how long after a chunk was first missed a reader waits for a node to send it.
	mendPatience = 6 * time.Second
	mendPoll     = 100 * time.Millisecond
)

// NoteLosses asks the nodes of a volume for versions that no member has whole. isAll says that it has lost no others.
func (s *Service) NoteLosses(id tree.ID, versions []content.Ref, isAll bool) {
	if isAll {
		s.losses.KeepOnly(id, versions)
	}
	// Where one answer cannot name them all, nodes must ask again.
	if s.losses.Add(id, versions) || len(versions) > protocol.MaxLost {
		s.losses.Announce(id)
		s.config.Callbacks.Break(id)
	}
}

// Mended becomes ready after a node has sent a chunk that was lost.
func (s *Service) Mended() <-chan struct{} { return s.mended }

// Mend implements protocol.Service.
func (s *Service) Mend(ctx context.Context, id tree.ID, chunks []content.Chunk) (lost []content.Ref, err error) {
	var pool content.Store
	err = s.fetch(ctx, id, 0, func(v *volume.Volume) error {
		pool = s.config.Chunks(v.Pool())
		return nil
	})
	if err != nil {
		return nil, err
	}
	if len(chunks) == 0 {
		return s.losses.Some(id, protocol.MaxLost), nil
	}
	var (
		whole []content.Chunk
		refs  []content.Ref
	)
	for _, chunk := range chunks {
		if _, isLost := s.losses.Since(id, chunk.Ref); !isLost {
			continue
		}
		below, err := lackingBelow(ctx, pool, chunk)
		if err != nil {
			return nil, err
		}
		if lost = append(lost, below...); len(below) == 0 {
			whole, refs = append(whole, chunk), append(refs, chunk.Ref)
		}
	}
	s.losses.Add(id, lost) // the hash of their index shows that they are the volume's
	if len(whole) == 0 {
		return lost, nil
	}
	if err := pool.Put(ctx, whole); err != nil {
		return nil, err
	}
	s.losses.Remove(id, refs)
	select {
	case s.mended <- struct{}{}:
	default:
	}
	return lost, nil
}

// lackingBelow checks a chunk against its hash, and returns those that it lists and pool lacks.
func lackingBelow(ctx context.Context, pool content.Store, chunk content.Chunk) (lacking []content.Ref, err error) {
	children, err := chunk.Children()
	if err != nil || len(children) == 0 {
		return nil, err
	}
	has, err := pool.Has(ctx, children)
	for i := range has {
		if !has[i] {
			lacking = append(lacking, children[i])
		}
	}
	return lacking, err
}

// awaitMending follows a Get of refs from store that has failed with missing. If that is for damage,
// and not because the chunks are history, it asks the nodes for them, and tries again for a while.
func (s *Service) awaitMending(ctx context.Context, id tree.ID, store content.Store, refs []content.Ref, missing error) ([]content.Chunk, error) {
	if shared, isShared := store.(share); s.config.IsDamaged == nil || isShared && shared.require(ctx, refs) != nil {
		return nil, missing
	}
	err := s.read(ctx, id, func(v *volume.Volume) error {
		s.NoteLosses(id, slices.DeleteFunc(slices.Clone(refs), func(ref content.Ref) bool { return !s.config.IsDamaged(v.Pool(), ref) }), false)
		return nil
	})
	if err != nil {
		return nil, err
	}
	isAwaited := func(ref content.Ref) bool {
		since, isLost := s.losses.Since(id, ref)
		return isLost && time.Since(since) < mendPatience
	}
	for {
		hasHope := slices.ContainsFunc(refs, isAwaited)
		if chunks, err := store.Get(ctx, refs); !hasHope || !errors.Is(err, content.ErrMissing) {
			return chunks, err
		}
		select {
		case <-time.After(mendPoll):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
