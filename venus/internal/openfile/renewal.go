package openfile

import (
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// renewalRows holds the renewals by Node, among the mount's rows.
const renewalRows kv.Table[renewal] = 'n'

// renewal is another node's version on its way into an open blob. Programs go on using
// that blob after a crash, so the next process finishes the job.
type renewal struct {
	// Spool is a blob in the trash that holds the contents of File.
	Spool uint64      `cbor:"1,keyasint"`
	File  tree.Object `cbor:"2,keyasint"`
}

// Outdated reports whether node is open on an old version that nobody has written, and
// returns the file as it is now.
func (t *Table) Outdated(c *cache.Cache, node cache.Node) (current tree.Object, isOutdated bool) {
	f := t.files[node]
	if f == nil {
		return current, false
	}
	var held cache.Copy
	if e := c.ByNode(node); e != nil {
		held, current = e.Copy, e.View()
	} else if o := t.orphans[node]; o.Object.Exists() {
		held, current = o.Copy, c.Object(o.Object.ID)
	}
	isOlder := held.Content != current.Content && !f.hasUnloggedWrites()
	return current, current.Exists() && !held.Unsent && (f.state() == torn || isOlder)
}

// Renew copies version, which the blob spool holds, into an open file that is still Outdated.
func (t *Table) Renew(node cache.Node, spool uint64, version content.Ref) error {
	f := t.files[node]
	if f == nil {
		return nil
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	var (
		r          = renewal{Spool: spool}
		isOutdated bool
	)
	// Without its mark, a blob that the power tears is dropped rather than logged.
	err := t.meta.Update(func(c *cache.Cache) error {
		if r.File, isOutdated = t.Outdated(c, node); isOutdated {
			r.File.Content = version
			c.Unmark(node)
			t.config.Mount.Keep(c.Tx(), func(tx *kv.Tx) { renewalRows.Put(tx, kv.Number(uint64(node)), r) })
		}
		return nil
	})
	if err != nil || !isOutdated {
		return err
	}
	return t.finishRenewal(f, r)
}

// resumeRenewal finishes what the last process had begun.
func (t *Table) resumeRenewal(node cache.Node, r renewal) error {
	f := t.files[node]
	if f == nil {
		return t.abandonRenewal(node)
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	return t.finishRenewal(f, r)
}

// finishRenewal needs f.writing held.
func (t *Table) finishRenewal(f *file, r renewal) error {
	node := f.node
	err := t.meta.Update(func(c *cache.Cache) error {
		t.endRenewal(c, node)
		t.config.Mount.Invalidate(c, cache.Invalidation{Pages: []cache.Node{node}})
		return t.copySpool(c, f, r)
	})
	if err == nil {
		f.writtenAt = time.Time{}
		f.step(renewing)
	} else if onDisk, statErr := f.reader.Load().State(); statErr != nil || !onDisk.IsSealedAt(f.size) {
		f.step(tearing)
	}
	if err != nil && f.state() != torn {
		err = errors.Join(err, t.abandonRenewal(node))
	}
	return err // the row of a torn file stays, to tell the next process
}

// abandonRenewal is for a blob that is as it was, or that nobody has open any more.
func (t *Table) abandonRenewal(node cache.Node) error {
	return t.meta.Update(func(c *cache.Cache) error {
		t.endRenewal(c, node)
		return nil
	})
}

func (t *Table) endRenewal(c *cache.Cache, node cache.Node) {
	t.config.Mount.Keep(c.Tx(), func(tx *kv.Tx) { renewalRows.Delete(tx, kv.Number(uint64(node))) })
	if f := t.files[node]; f.isWritten() {
		c.SetMark(node, f.mark)
	} else {
		c.Unmark(node)
	}
}

func (t *Table) copySpool(c *cache.Cache, f *file, r renewal) error {
	spool, err := t.config.Blobs.Open(r.Spool)
	if err != nil {
		return err
	}
	defer spool.Close()
	c.Watch()
	e, held := c.ByNode(f.node), t.orphans[f.node].Copy
	if e != nil {
		held = e.Copy
	}
	tracked := t.tracker.Track(f.blob)
	defer tracked.Release()
	tracked.LoseTrack()
	if held.Bytes, err = t.config.Blobs.Overwrite(held.Blob, held.Size, r.File.Content.Size, 0, spool); err != nil {
		return err
	}
	held.Content, held.Size, held.Mtime, held.ReadStale = r.File.Content, r.File.Content.Size, r.File.Mtime, false
	if !f.isUnseen {
		tracked.Holds(held.Content)
	}
	t.resize(f, held)
	if e != nil {
		c.SetCopy(e, held)
	} else {
		t.ChangeOrphan(c, cache.Orphan{Node: f.node, Object: r.File, Copy: held})
	}
	return nil
}

// Overwritten says that the blob of node, which need not be open and is not being written,
// has been changed in place to hold the copy held.
func (t *Table) Overwritten(node cache.Node, held cache.Copy) {
	if f := t.files[node]; f != nil {
		f.writing.Lock()
		defer f.writing.Unlock()
		t.resize(f, held)
	}
}

// resize needs f.writing held.
func (t *Table) resize(f *file, held cache.Copy) {
	f.size, f.counted = held.Size, held.Bytes
	t.measure(f, blob.State{Size: held.Size, Bytes: held.Bytes})
}
