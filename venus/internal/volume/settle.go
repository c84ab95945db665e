package volume

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// Settle takes in the outcome of the frozen batch. It first learns all that the
// outcome refers to, so the local states give way to bases in one step, and a
// link that fails at any point leaves nothing out of reach.
//
// It returns the files that have lost their copies to kept copies.
func (v *Volume) Settle(ctx context.Context, vice protocol.Service, outcome protocol.Outcome) (uncached []tree.ID, err error) {
	if err := v.Follower.Refresh(ctx, vice, outcome.Stamp); err != nil {
		return nil, err
	}
	for _, redirect := range outcome.Redirects {
		var unknown bool
		err := v.meta.Read(func(c *cache.Cache) error {
			to := c.Entry(redirect.To)
			unknown = to == nil || needListing(to) != nil
			return nil
		})
		if err == nil && unknown {
			err = v.Follower.List(ctx, vice, redirect.To)
		}
		if err != nil {
			return nil, err
		}
	}

	v.meta.Lock()
	defer v.meta.Unlock()
	v.outbox.failing = time.Time{}
	var frozen changelog.Frozen
	err = v.meta.Update(func(c *cache.Cache) error {
		c.Watch()
		frozen, _ = c.Log.Frozen()
		v.retire(c, frozen, outcome.Refusals)
		for _, redirect := range outcome.Redirects {
			v.unpick(c, redirect.From)
			c.Redirect(redirect.From, redirect.To)
			if e := c.Entry(redirect.From); e != nil && e.Base.Kind == tree.File && e.Base.Exists() && !e.Copy.Exists() {
				uncached = append(uncached, redirect.From)
			}
		}
		c.ReconsiderPins()
		return nil
	})
	return uncached, err
}

// retire removes the records of the frozen batch that are done from the log.
func (v *Volume) retire(c *cache.Cache, frozen changelog.Frozen, refusals []protocol.Refusal) {
	refused := map[tree.ID]string{}
	for _, refusal := range refusals {
		refused[refusal.Record] = refusal.Reason
	}
	var done, left []changelog.Seq
	for i, r := range frozen.Batch.Records {
		if file := v.outbox.files[r.Object]; file != nil && file.seq == frozen.Seqs[i] {
			delete(v.outbox.files, r.Object)
		}
		if reason, isRefused := refused[r.ID]; !isRefused {
			done = append(done, frozen.Seqs[i])
			delete(v.outbox.claims, frozen.Seqs[i])
		} else if left = append(left, frozen.Seqs[i]); reason != "" {
			v.hold(r.Object, failedRetry, reason)
		}
	}
	c.Log.Thaw(done)
	for _, r := range frozen.Batch.Records {
		if _, isRefused := refused[r.ID]; !isRefused && r.Op == tree.OpStore {
			c.Stored(r.Object, r.Content)
		}
	}
	for _, r := range frozen.Batch.Records {
		for _, id := range r.Touched() {
			c.Rebase(id)
		}
	}
	for _, seq := range left {
		c.Log.Unclaim(seq)
	}
}

// unpick gives up a file that is on its way, so that it is picked anew.
func (v *Volume) unpick(c *cache.Cache, id tree.ID) {
	if file := v.outbox.files[id]; file != nil {
		delete(v.outbox.files, id)
		c.Log.Unclaim(file.seq)
	}
}

// Prefetch fetches a file's contents, if it can.
func (v *Volume) Prefetch(ctx context.Context, id tree.ID) {
	if err := v.Fetcher.Fetch(ctx, id); err != nil {
		v.config.Logger.Debug("cannot prefetch a file", "error", err)
	}
}
