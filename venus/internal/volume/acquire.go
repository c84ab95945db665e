package volume

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/fetch"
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
	outdated := map[Node]content.Ref{}
	err := v.meta.Read(func(c *cache.Cache) error {
		for node, f := range v.files {
			if current, is := v.outdatedOpen(c, node); is && (node == locked || f.isWritten()) {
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

// outdatedOpen reports whether node is open on an old version that nobody has
// written, and returns the file as it is now.
func (v *Volume) outdatedOpen(c *cache.Cache, node Node) (current tree.Object, is bool) {
	var held cache.Copy
	f := v.files[node]
	if f == nil {
		return current, false
	}
	if e := c.ByNode(node); e != nil {
		held, current = e.Copy, e.View()
	} else if o := v.orphans[node]; o.Object.Exists() {
		held, current = o.Copy, c.Object(o.Object.ID)
	}
	return current, current.Exists() && !held.Unsent && (f.torn || held.Content != current.Content && !f.isAhead())
}

// renewalRows holds the renewals by Node, among the mount's rows.
const renewalRows kv.Table[renewal] = 'n'

// renewal is a new version on its way into an open blob. Programs go on
// using that after a crash, so the next process finishes the job.
type renewal struct {
	// Spool is a blob in the trash that holds the contents of File.
	Spool uint64      `cbor:"1,keyasint"`
	File  tree.Object `cbor:"2,keyasint"`
}

// renew puts version into the blob of an open file, once it is all here.
func (v *Volume) renew(ctx context.Context, vice protocol.Service, node Node, version content.Ref) error {
	release, err := v.config.Space.Reserve(ctx, 2*version.Size)
	if err != nil {
		return err
	}
	defer release()
	var r renewal
	err = v.meta.Write(func(c *cache.Cache) error {
		r.Spool = c.NextNumber()
		c.Reserve(r.Spool)
		return nil
	})
	if err != nil {
		return err
	}
	spool, err := v.config.Blobs.Create(r.Spool)
	if err == nil {
		err = errors.Join(content.Download(ctx, v.Fetcher.Chunks(vice), version, spool), spool.Truncate(version.Size), spool.Close())
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	v.trash.Discard(r.Spool)
	if err != nil {
		return err
	}
	var outdated bool
	// Without its mark, a blob that the power tears is dropped rather than logged.
	err = v.meta.Update(func(c *cache.Cache) error {
		if r.File, outdated = v.outdatedOpen(c, node); outdated {
			r.File.Content = version
			c.SetWriting(node, false)
			v.Mount.Keep(c.Tx(), func(tx *kv.Tx) { renewalRows.Put(tx, kv.Number(uint64(node)), r) })
		}
		return nil
	})
	if err != nil || !outdated {
		return err
	}
	return v.finishRenewal(node, r)
}

func (v *Volume) finishRenewal(node Node, r renewal) error {
	err := v.meta.Update(func(c *cache.Cache) error {
		v.Mount.Keep(c.Tx(), func(tx *kv.Tx) { renewalRows.Delete(tx, kv.Number(uint64(node))) })
		v.Mount.Invalidate(c, Invalidation{Pages: []Node{node}})
		if v.files[node] == nil {
			return nil
		}
		return v.copySpool(c, node, r)
	})
	f := v.files[node]
	if f != nil {
		f.torn = err != nil && f.isAhead()
	}
	if err != nil && (f == nil || !f.torn) {
		err = errors.Join(err, v.abandonRenewal(node))
	}
	return err // the row of a torn file stays, to tell the next process
}

// abandonRenewal is for a blob that is as it was, or that nobody has open any more.
func (v *Volume) abandonRenewal(node Node) error {
	return v.meta.Update(func(c *cache.Cache) error {
		v.Mount.Keep(c.Tx(), func(tx *kv.Tx) { renewalRows.Delete(tx, kv.Number(uint64(node))) })
		if c.ByNode(node) != nil {
			c.SetWriting(node, v.files[node].isWritten())
		}
		return nil
	})
}

func (v *Volume) isTorn(node Node) bool {
	v.meta.RLock()
	defer v.meta.RUnlock()
	return v.files[node] != nil && v.files[node].torn
}

func (v *Volume) copySpool(c *cache.Cache, node Node, r renewal) error {
	spool, err := v.config.Blobs.Open(r.Spool)
	if err != nil {
		return err
	}
	defer spool.Close()
	c.Watch()
	e, held := c.ByNode(node), v.orphans[node].Copy
	if e != nil {
		held = e.Copy
	}
	delete(v.outbox.prefixes, held.Blob) // also if only a part is written
	if held, err = fetch.Overwrite(v.config.Blobs, held, r.File.Content, 0, spool); err != nil {
		return err
	}
	openFiles{v}.Overwritten(node, held)
	if held.Mtime = r.File.Mtime; e != nil {
		c.SetCopy(e, held)
		c.SetWriting(node, v.files[node].isWritten())
	} else {
		v.changeOrphan(c, orphan{Orphan: cache.Orphan{Node: node, Object: r.File, Copy: held}})
	}
	return nil
}
