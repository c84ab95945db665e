package volume

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Identify returns the ID by which all nodes know a file. For one that was made
// here that is known only once Vice has it: another node may have made it too.
func (v *Volume) Identify(ctx context.Context, node Node) (id tree.ID, err error) {
	var isNew bool
	look := func(c *cache.Cache) error {
		o, err := v.object(c, node)
		id, isNew = o.ID, c.Log.Ledger(o.ID).Create != 0 && o.Exists()
		return err
	}
	if err := v.meta.Read(look); err != nil || !isNew {
		return id, err
	}
	if err := v.publishToName(node); err != nil {
		return id, err
	}
	if err := v.commitObject(ctx, node, id); err != nil {
		return id, err
	}
	return id, v.meta.Read(look)
}

// Acquire brings the node up to stamp, for a program that has just locked a file.
//
// Programs open a file before they lock it, so here alone a new version goes
// into blobs that are open: the locked file's, and those open for writing.
func (v *Volume) Acquire(ctx context.Context, vice protocol.Service, locked Node, stamp uint64) error {
	if err := v.Follower.Refresh(ctx, vice, stamp); err != nil {
		return err
	}
	if err := v.Follower.AwaitSwitch(ctx); err != nil {
		return err
	}
	outdated := map[Node]content.Ref{}
	err := v.meta.Read(func(c *cache.Cache) error {
		for node := range v.files.Nodes() {
			if current, is := v.files.Outdated(c, node); is && (node == locked || v.files.IsWritten(node)) {
				outdated[node] = current.Content
			}
		}
		return nil
	})
	for node, version := range outdated {
		if err == nil {
			err = v.renew(ctx, vice, node, version)
		}
	}
	if err != nil {
		return err
	}
	return v.Mount.Settle(ctx)
}

// renew puts version into the blob of an open file, once it is all here.
func (v *Volume) renew(ctx context.Context, vice protocol.Service, node Node, version content.Ref) error {
	release, err := v.config.Space.Reserve(ctx, 2*version.Size)
	if err != nil {
		return err
	}
	defer release()
	var number uint64
	err = v.meta.Write(func(c *cache.Cache) error {
		number = c.NextNumber()
		c.Reserve(number)
		return nil
	})
	if err != nil {
		return err
	}
	spool, err := v.config.Blobs.Create(number)
	if err == nil {
		err = errors.Join(content.Download(ctx, v.Fetcher.Chunks(vice), version, spool), spool.Truncate(version.Size), spool.Close())
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	v.trash.Discard(number)
	if err != nil {
		return err
	}
	return v.files.Renew(node, number, version)
}
