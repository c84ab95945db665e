package openfile

import (
	"errors"
	"fmt"
	"syscall"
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
	// Spool is a blob in the trash that holds the contents of File, apart from the ranges in Kept.
	Spool uint64          `cbor:"1,keyasint"`
	File  tree.Object     `cbor:"2,keyasint"`
	Kept  []content.Range `cbor:"3,keyasint,omitempty"`
}

// Renewal is a new version for an open file.
type Renewal struct {
	Node cache.Node
	// From is the version that the file's blob holds, or zero if that is not known.
	From, To content.Ref
	// Kept are the ranges that both versions have. The blob Spool holds the rest.
	Kept  []content.Range
	Spool uint64
}

// Outdated reports whether node is open on an old version that nobody has written, and
// returns the versions of its renewal.
func (t *Table) Outdated(c *cache.Cache, node cache.Node) (r Renewal, isOutdated bool) {
	f := t.files[node]
	if f == nil || f.isIndex {
		return r, false
	}
	held, current := t.versionsOf(c, node)
	if r = (Renewal{Node: node, To: current.Content}); f.state() != torn {
		r.From = held.Content
	}
	isOlder := held.Content != current.Content && !f.hasUnloggedWrites()
	return r, current.Exists() && !held.Unsent && (f.state() == torn || isOlder)
}

// versionsOf returns the copy that programs have open as node, and the file as it is now.
func (t *Table) versionsOf(c *cache.Cache, node cache.Node) (held cache.Copy, current tree.Object) {
	if e := c.ByNode(node); e != nil {
		return e.Copy, e.View()
	}
	if o := t.orphans[node]; o.Object.Exists() {
		return o.Copy, c.Object(o.Object.ID)
	}
	return held, current
}

// OpenToRenew is Open for a reader that also takes a torn file, which only a renewal repairs.
func (t *Table) OpenToRenew(node cache.Node, held cache.Copy) (Opened, error) {
	access := Access{Read: true}
	if f := t.files[node]; f != nil {
		return t.addHandle(f, access), nil
	}
	opened, _, err := t.Open(node, held, access)
	return opened, err
}

// ErrChanged says that a renewal was not made, as a file has changed since it was found Outdated.
var ErrChanged = fmt.Errorf("a file has changed during its renewal: %w", syscall.EAGAIN)

// Renew gives open files their new versions, all or none. It may fail with ErrChanged.
func (t *Table) Renew(all []Renewal) error {
	for _, r := range all {
		f := t.files[r.Node]
		if f == nil {
			return ErrChanged
		}
		f.writing.Lock()
		defer f.writing.Unlock()
	}
	var rows []renewal
	err := t.meta.Update(func(c *cache.Cache) error {
		for _, r := range all {
			if now, isOutdated := t.Outdated(c, r.Node); !isOutdated || now.From != r.From {
				rows = nil
				return nil
			}
			_, current := t.versionsOf(c, r.Node)
			current.Content = r.To
			rows = append(rows, renewal{Spool: r.Spool, File: current, Kept: r.Kept})
		}
		for i, row := range rows {
			c.Unmark(all[i].Node) // without its mark, a blob that the power tears is dropped rather than logged
			t.config.Mount.Keep(c.Tx(), func(tx *kv.Tx) { renewalRows.Put(tx, kv.Number(uint64(all[i].Node)), row) })
		}
		return nil
	})
	if err != nil {
		return err
	}
	if len(rows) < len(all) {
		return ErrChanged
	}
	for i, row := range rows {
		err = errors.Join(err, t.finishRenewal(t.files[all[i].Node], row))
	}
	return err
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
		t.config.Mount.Tell(cache.Invalidation{Pages: []cache.Node{node}})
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
	size := r.File.Content.Size
	if held.Bytes, err = t.config.Blobs.Patch(held.Blob, held.Size, size, content.Gaps(r.Kept, size), spool); err != nil {
		return err
	}
	held.Content, held.Size, held.Mtime, held.ReadStale = r.File.Content, size, r.File.Mtime, false
	if !f.isUnseen {
		tracked.Holds(held.Content)
	}
	t.resize(f, held)
	if e != nil {
		c.SetCopy(e, held)
	} else {
		t.ChangeOrphan(c, cache.Orphan{Node: f.node, Object: r.File, Copy: held, Name: t.orphans[f.node].Name})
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
