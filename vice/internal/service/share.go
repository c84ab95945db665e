package service

import (
	"context"
	"fmt"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// share is one volume's part of a pool that others write to: the chunks of its
// files, and those that were uploaded to it. The pool is never asked about any
// other chunk, so no answer depends on what the other volumes have.
type share struct {
	service *Service
	volume  tree.ID
	pool    content.Store
	// claims has a tiny chunk for each upload. As chunks, claims are on a majority
	// without a commit, and go when their upload's grace is over.
	claims content.Store
}

func claimOf(ref content.Ref) content.Chunk {
	plain := append([]byte{ref.Level}, ref.Hash[:]...)
	return content.Loose(content.LeafOf(plain), plain)
}

// inFiles needs no quorum.
func (s share) inFiles(ctx context.Context, refs []content.Ref) (has []bool, err error) {
	err = s.service.read(ctx, s.volume, func(v *volume.Volume) (err error) {
		has, err = s.service.refs.Has(ctx, v, s.pool, refs)
		return err
	})
	return has, err
}

// owns reports which of refs are the volume's.
func (s share) owns(ctx context.Context, refs []content.Ref) ([]bool, error) {
	owned, err := s.inFiles(ctx, refs)
	if err != nil {
		return nil, err
	}
	return owned, askAgain(refs, owned, false, func(rest []content.Ref) ([]bool, error) {
		for i, ref := range rest {
			rest[i] = claimOf(ref).Ref
		}
		return s.claims.Has(ctx, rest)
	})
}

// askAgain replaces the answers that are so far those given by what ask says.
func askAgain(refs []content.Ref, answers []bool, given bool, ask func([]content.Ref) ([]bool, error)) error {
	var places []int
	for i, answer := range answers {
		if answer == given {
			places = append(places, i)
		}
	}
	for run := range slices.Chunk(places, content.MaxCallChunks) {
		asked := make([]content.Ref, len(run))
		for i, place := range run {
			asked[i] = refs[place]
		}
		again, err := ask(asked)
		if err != nil {
			return err
		}
		for i, place := range run {
			answers[place] = again[i]
		}
	}
	return nil
}

// require fails with content.ErrMissing unless all of refs are the volume's.
func (s share) require(ctx context.Context, refs []content.Ref) error {
	owned, err := s.owns(ctx, refs)
	if err == nil && slices.Contains(owned, false) { // this server may lag behind a commit
		if err = s.service.config.Log.Barrier(ctx); err == nil {
			owned, err = s.owns(ctx, refs)
		}
	}
	if i := slices.Index(owned, false); err == nil && i >= 0 {
		return fmt.Errorf("%w: %s", content.ErrMissing, refs[i].Hash)
	}
	return err
}

func (s share) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	has, err := s.owns(ctx, refs)
	if err != nil {
		return nil, err
	}
	return has, askAgain(refs, has, true, func(owned []content.Ref) ([]bool, error) { return s.pool.Has(ctx, owned) })
}

func (s share) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	if err := s.require(ctx, refs); err != nil {
		return nil, err
	}
	return s.pool.Get(ctx, refs)
}

// Put claims chunks only once the pool has checked their bytes, and an index only
// if all that it lists is the volume's.
func (s share) Put(ctx context.Context, chunks []content.Chunk) error {
	var (
		listed []content.Ref
		claims []content.Chunk
		met    = map[content.Ref]bool{}
	)
	for _, chunk := range chunks {
		if chunk.Ref.Level > 0 {
			children, err := chunk.Children()
			if err != nil {
				return err
			}
			listed = append(listed, slices.DeleteFunc(children, func(child content.Ref) bool { return met[child] })...)
		}
		claims, met[chunk.Ref] = append(claims, claimOf(chunk.Ref)), true
	}
	if err := s.require(ctx, listed); err != nil {
		return err
	}
	if err := s.pool.Put(ctx, chunks); err != nil {
		return err
	}
	return s.claims.Put(ctx, claims)
}

// TidyShares bounds what this server has noted about the chunks of volumes.
// Call it now and then.
func (s *Service) TidyShares(ctx context.Context) error { return s.refs.Tidy(ctx) }
