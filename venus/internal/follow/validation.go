package follow

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
)

// validation is how far the check of a whole cache has come. It outlasts a connection:
// the log waits for it, and a link may never stay up for as long as it takes.
type validation struct {
	// since is the stamp that the node was at, and stays at meanwhile.
	since uint64
	// after is the last object that has been compared, unless all have.
	after    tree.ID
	compared bool
	// relist are the directories whose listings have yet to be fetched again.
	relist []tree.ID
}

// validate brings the node to the stamp of a page in which Vice cannot say what has changed.
func (f *Follower) validate(ctx context.Context, vice protocol.Service, page protocol.Changes, l listings) error {
	if len(l.all) > 0 {
		if err := f.believe(l.fill); err != nil {
			return err
		}
	}
	since := f.Stamp()
	err := f.revalidate(ctx, vice, since, page.Stamp)
	if !remote.IsCutShort(ctx, err) {
		f.validation = nil
	}
	if err != nil {
		return err
	}
	return f.believe(func(c *cache.Cache, belief *coherence.Belief) {
		f.noteState(c, page.Volume)
		c.Totals.Fork.IsUnvalidated = false
		belief.EndValidation(since)
		belief.Expect(page.Volume.Stamp)
	})
}

// revalidate checks all that is cached, in batches.
func (f *Follower) revalidate(ctx context.Context, vice protocol.Service, since, atLeast uint64) error {
	if f.validation == nil || f.validation.since != since {
		err := f.believe(func(c *cache.Cache, belief *coherence.Belief) {
			c.BeginValidation(atLeast)
			belief.BeginValidation(atLeast)
		})
		if err != nil {
			return err
		}
		f.validation = &validation{since: since}
	}
	progress := f.validation
	for !progress.compared {
		if err := f.compareNext(ctx, vice, progress, atLeast); err != nil {
			return err
		}
	}
	for ; len(progress.relist) > 0; progress.relist = progress.relist[1:] {
		if err := f.relist(ctx, vice, progress.relist[0]); err != nil {
			return err
		}
	}
	return nil
}

func (f *Follower) compareNext(ctx context.Context, vice protocol.Service, progress *validation, atLeast uint64) error {
	const step = protocol.MaxValidations / 2
	var versions []protocol.Version
	err := f.meta.Read(func(c *cache.Cache) error {
		versions = c.Versions(progress.after, step)
		return nil
	})
	if err != nil {
		return err
	}
	changed, err := vice.Validate(ctx, f.config.ID, versions, atLeast)
	if err != nil {
		return err
	}
	err = f.believe(func(c *cache.Cache, _ *coherence.Belief) {
		progress.relist = append(progress.relist, c.Correct(changed.Objects)...)
	})
	if err != nil {
		return err
	}
	if progress.compared = len(versions) < step; !progress.compared {
		progress.after = versions[step-1].Object
	}
	return nil
}
