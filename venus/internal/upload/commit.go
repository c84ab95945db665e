package upload

import (
	"context"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// Commit has Vice commit an epoch that has been uploaded, and settles it. The earlier
// epochs must have been committed, except for bulk ones, and no other commit may be under
// way. It fails with ErrCutAgain if the outcome makes the later epochs wrong.
//
// It returns the files that have lost their copies to kept copies.
func (o *Outbox) Commit(ctx context.Context, vice protocol.Service, e *Epoch) (uncached []tree.ID, err error) {
	batch, err := o.freeze(e)
	if err != nil {
		return nil, err
	}
	// A node that a loss of power had taken back behind Vice would conflict with itself. If
	// the disk fails, sending matters all the more, and the store's upkeep reports the failure.
	_ = o.config.DB.Sync()
	defer o.config.Follower.Anticipate(ctx, vice)()
	outcome, err := protocol.Commit(ctx, vice, o.config.ID, batch.Batch)
	if errors.Is(err, protocol.ErrInvalid) {
		return o.commitValid(ctx, vice, e, batch, err)
	}
	if err == nil {
		err = o.learn(ctx, vice, outcome)
	}
	if err != nil {
		return nil, err
	}
	return o.settle(e, batch, outcome)
}

// learn fetches all that an outcome refers to. Local states can then give way to bases in
// one step, and a link that fails at any point leaves nothing out of reach.
func (o *Outbox) learn(ctx context.Context, vice protocol.Service, outcome protocol.Outcome) error {
	if err := o.config.Follower.Refresh(ctx, vice, outcome.Stamp); err != nil {
		return err
	}
	for _, redirect := range outcome.Redirects {
		var isUnknown bool
		err := o.meta.Read(func(c *cache.Cache) error {
			to := c.Entry(redirect.To)
			isUnknown = to == nil || to.View().Kind == tree.Dir && !to.Listed
			return nil
		})
		if err == nil && isUnknown {
			err = o.config.Follower.List(ctx, vice, redirect.To)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (o *Outbox) settle(e *Epoch, batch changelog.Frozen, outcome protocol.Outcome) (uncached []tree.ID, err error) {
	o.meta.Lock()
	defer o.meta.Unlock()
	err = o.meta.Update(func(c *cache.Cache) error {
		c.Watch()
		o.retire(c, batch, outcome.Refusals)
		for _, redirect := range outcome.Redirects {
			c.Redirect(redirect.From, redirect.To)
			if from := c.Entry(redirect.From); from != nil && from.Base.Kind == tree.File && from.Base.Exists() && !from.Copy.Exists() {
				uncached = append(uncached, redirect.From)
			}
		}
		c.ReconsiderPins()
		return nil
	})
	if err != nil {
		for _, seq := range batch.Seqs { // the batch is still frozen
			o.meta.Claims[seq] = true
		}
		return nil, err
	}
	e.step(settled)
	o.epochs = slices.DeleteFunc(o.epochs, func(other *Epoch) bool { return other == e })
	o.forgetFailures()
	o.tooOld = nil
	o.holdRefused(batch.Batch, outcome.Refusals)
	o.Wake()
	// The later epochs build on records that were refused, or name objects that have been redirected.
	if len(outcome.Refusals)+len(outcome.Redirects) > 0 {
		return uncached, ErrCutAgain
	}
	return uncached, nil
}

// retire removes the records of a batch that are done from the log.
func (o *Outbox) retire(c *cache.Cache, batch changelog.Frozen, refusals []protocol.Refusal) {
	isRefused := map[tree.ID]bool{}
	for _, refusal := range refusals {
		isRefused[refusal.Record] = true
	}
	var done, left []changelog.Seq
	for i, r := range batch.Batch.Records {
		if isRefused[r.ID] {
			left = append(left, batch.Seqs[i])
		} else {
			done = append(done, batch.Seqs[i])
			delete(o.meta.Claims, batch.Seqs[i])
		}
	}
	c.Log.Thaw(done)
	for i, r := range batch.Batch.Records {
		if !isRefused[r.ID] && r.Op == tree.OpStore {
			c.Stored(r.Object, r.Content)
		}
		if !isRefused[r.ID] && (r.Op == tree.OpStore || r.Op == tree.OpRemove) {
			c.NoteSent(r.Object, batch.Seqs[i])
		}
	}
	for _, r := range batch.Batch.Records {
		for _, id := range r.Touched() {
			c.Rebase(id)
		}
	}
	for _, seq := range left {
		c.Log.Unclaim(seq)
	}
}

// holdRefused holds back the objects that Vice has given a reason for.
func (o *Outbox) holdRefused(batch protocol.Batch, refusals []protocol.Refusal) {
	reasons := map[tree.ID]string{}
	for _, refusal := range refusals {
		if refusal.Reason != "" {
			reasons[refusal.Record] = refusal.Reason
		}
	}
	if len(reasons) == 0 {
		return
	}
	o.wasRefused = true
	for _, r := range batch.Records {
		if reason, isCulprit := reasons[r.ID]; isCulprit {
			o.holds[r.Object] = holdFor(failedRetry, reason)
		}
	}
}

// Frozen returns the epoch whose outcome is unknown, or nil. It must be committed before
// any other is cut.
func (o *Outbox) Frozen() *Epoch {
	o.meta.RLock()
	defer o.meta.RUnlock()
	for _, e := range o.epochs {
		if e.state == frozen {
			return e
		}
	}
	return nil
}
