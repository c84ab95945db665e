package service

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// A merge reads and writes file contents, which can take seconds. Under the volume's lock it would
// hold up every other commit, and the renewals of locks too. So certification only notes the merges
// that it needs, they run with the lock released, and certification starts again with their results.

// unlockedRounds bounds the restarts. After that, as when other nodes keep changing
// the same file, the remaining merges run under the lock.
const unlockedRounds = 2

var errMergesPending = errors.New("merges have yet to run")

type mergeInput struct {
	resolver protocol.Resolver
	versions merge.Versions
}

type mergeResult struct {
	content  content.Ref
	isMerged bool
}

// merges are those of one batch.
type merges struct {
	mayWait bool
	results map[mergeInput]mergeResult
	// pending are to run on chunks before the next round.
	pending map[mergeInput]bool
	chunks  content.Store
}

// writeMerging is write for a change that may need merges. change must fail with errMergesPending if it has left any pending.
func (s *Service) writeMerging(ctx context.Context, id tree.ID, change func(*volume.Volume, *merges) error) error {
	m := &merges{results: map[mergeInput]mergeResult{}}
	for round := 1; ; round++ {
		m.mayWait = round <= unlockedRounds
		err := s.write(ctx, id, func(v *volume.Volume) error {
			m.pending = map[mergeInput]bool{}
			return change(v, m)
		})
		if !errors.Is(err, errMergesPending) {
			return err
		}
		for input := range m.pending {
			if m.results[input], err = runMerge(ctx, m.chunks, input); err != nil {
				return err
			}
		}
	}
}

func runMerge(ctx context.Context, chunks content.Store, input mergeInput) (mergeResult, error) {
	merged, err := merge.Run(ctx, chunks, input.resolver, input.versions)
	// A version that cannot be read is no reason to hold up the batch.
	if errors.Is(err, merge.ErrCannot) || errors.Is(err, content.ErrMissing) || errors.Is(err, content.ErrCorrupt) {
		return mergeResult{}, nil
	}
	return mergeResult{content: merged, isMerged: err == nil}, err
}

// mergingContents implements certify.Contents.
type mergingContents struct {
	*contents
	volume *volume.Volume
	merges *merges
}

func (c mergingContents) Merge(resolver protocol.Resolver, versions merge.Versions) (content.Ref, bool) {
	input := mergeInput{resolver, versions}
	result, isKnown := c.merges.results[input]
	switch {
	case isKnown && c.Has(result.content): // garbage collection may have taken it since
	case c.merges.mayWait:
		c.merges.pending[input], c.merges.chunks = true, c.chunks
		return content.Ref{}, false
	default:
		var err error
		if result, err = runMerge(c.ctx, c.chunks, input); c.err == nil {
			c.err = err
		}
	}
	if result.isMerged && resolver == protocol.MergeText {
		c.volume.KeepBase(versions.Local) // its node may go on from there
	}
	return result.content, result.isMerged
}
