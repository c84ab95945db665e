package volume

import (
	"context"
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
)

// Publish logs what programs have written to the files that they still have
// open, as fsync would. It returns the end of the log.
func (v *Volume) Publish(ctx context.Context) (end changelog.Seq, err error) {
	if err := v.FlushMappings(ctx); err != nil {
		return 0, err
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	err = v.files.PublishAll()
	return v.meta.Extent().Last, err
}

// FlushMappings has the kernel pass on what programs have written to its page cache.
func (v *Volume) FlushMappings(ctx context.Context) error {
	v.meta.Lock()
	mappable := v.files.Mappable()
	if len(mappable) > 0 {
		v.Mount.Tell(Invalidation{Pages: mappable})
	}
	v.meta.Unlock()
	if len(mappable) == 0 {
		return nil
	}
	return v.Mount.Settle(ctx)
}

// awaitCommit waits until the log no longer owes something, for as long as
// there is hope: it fails when the link does, or when nothing can be sent.
func (v *Volume) awaitCommit(ctx context.Context, owes func(*cache.Cache) bool) error {
	var outcome error
	err := v.config.Uplink.Do(ctx, func(ctx context.Context, _ protocol.Service) error {
		outcome = v.Outbox.AwaitCommit(ctx, v.config.Patience, owes)
		return ctx.Err()
	})
	return errors.Join(err, outcome)
}

// Commit returns once Vice has all the writes that the kernel has passed on, or says why it cannot
// have them now. Of the drafts, only those that isWanted picks are sent as they are.
func (v *Volume) Commit(ctx context.Context, isWanted func(*cache.Cache, Node) bool) error {
	end, err := v.publishWanted(isWanted)
	if err != nil {
		return err
	}
	return v.awaitCommit(ctx, func(c *cache.Cache) bool { return c.Log.Owes(end) })
}

func (v *Volume) publishWanted(isWanted func(*cache.Cache, Node) bool) (end changelog.Seq, err error) {
	v.meta.Lock()
	defer v.meta.Unlock()
	var due []Node
	err = v.meta.View(func(c *cache.Cache) error {
		for node := range v.files.Nodes() {
			if !v.isDraft(node) || isWanted(c, node) {
				due = append(due, node)
			}
		}
		return nil
	})
	for _, node := range due {
		err = errors.Join(err, v.files.PublishToName(node))
	}
	return v.meta.Extent().Last, err
}

func (v *Volume) isDraft(node Node) bool {
	return v.files.IsRewritten(node) || v.files.IsNewDraft(node)
}

// commitObject is Commit for the logged updates of one object, which is given by its
// Node or else by its ID.
func (v *Volume) commitObject(ctx context.Context, node Node, id tree.ID) error {
	v.meta.RLock()
	end := v.meta.Extent().Last
	v.meta.RUnlock()
	return v.awaitCommit(ctx, func(c *cache.Cache) bool {
		if e := c.ByNode(node); e != nil {
			id = e.ID()
		}
		return c.Log.OwesFor(id, end)
	})
}

// once is Mount.Once that, with WriteThrough, also commits what the receipt names.
func (v *Volume) once(ctx context.Context, update func(mountstate.Sign) error) (r mountstate.Receipt, isRepeat bool, err error) {
	r, isRepeat, err = v.Mount.Once(ctx, update)
	if err == nil {
		v.writeThrough(ctx, r.Node, r.Object)
	}
	return r, isRepeat, err
}

// writeThrough is commitObject if the volume wants that. If the commit cannot
// be had, the update is in the log all the same.
func (v *Volume) writeThrough(ctx context.Context, node Node, id tree.ID) {
	if node == 0 && id.IsZero() || v.Settings().WriteMode != protocol.WriteThrough {
		return
	}
	if err := v.commitObject(ctx, node, id); err != nil {
		v.config.Logger.Debug("writing back instead of through", "error", err)
	}
}

// Flush is called when a program closes a descriptor that can write. With
// WriteThrough it returns once Vice has what the program has written.
func (v *Volume) Flush(ctx context.Context, node Node) error {
	v.meta.Lock()
	// A shell closes one copy of a descriptor before anything is written to another.
	hasWrites, err := v.files.Flush(node)
	if err == nil && hasWrites && v.meta.Totals().Volume.Settings.WriteMode == protocol.WriteThrough {
		err = v.files.Publish(node)
	}
	isDraft := v.files.IsNewDraft(node)
	v.meta.Unlock()
	if err == nil && !isDraft {
		v.writeThrough(ctx, node, tree.ID{})
	}
	return err
}

// AwaitedRelease says that no release has followed the calls of Flush up to a time.
func (v *Volume) AwaitedRelease(node Node, flushedBy time.Time) error {
	v.meta.Lock()
	defer v.meta.Unlock()
	return v.files.AwaitedRelease(node, flushedBy)
}
