package openfile

import (
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// orphanRows holds the orphans by Node, among the mount's rows.
const orphanRows kv.Table[orphanRow] = 'o'

// orphanRow is an orphan as the next process finds it.
type orphanRow struct {
	Object tree.Object `cbor:"1,keyasint"`
	Copy   cache.Copy  `cbor:"2,keyasint,omitzero"`
}

// orphan is a Node that no name leads to any more, and that programs may still use.
type orphan struct {
	cache.Orphan
	// since is zero once the kernel has forgotten the Node.
	since time.Time
	// isAwaited is set if it stays until then.
	isAwaited bool
}

func (t *Table) keepOrphan(tx *kv.Tx, o cache.Orphan) {
	t.config.Mount.Keep(tx, func(tx *kv.Tx) {
		orphanRows.Put(tx, kv.Number(uint64(o.Node)), orphanRow{Object: o.Object, Copy: o.Copy})
	})
}

func (t *Table) adoptOrphans(effects cache.Effects) {
	for _, o := range effects.Orphans {
		t.orphans[o.Node] = orphan{Orphan: o, since: time.Now()}
		if f := t.files[o.Node]; f != nil {
			f.isOrphan.Store(true)
			t.lengthening.Add(-f.lengthening.Swap(0))
		}
	}
}

// Orphan returns what is known of a Node that has no name.
func (t *Table) Orphan(node cache.Node) (o cache.Orphan, found bool) {
	known, found := t.orphans[node]
	return known.Orphan, found
}

// ChangeOrphan replaces what is known of an orphan, if the update under way commits.
func (t *Table) ChangeOrphan(c *cache.Cache, changed cache.Orphan) {
	t.keepOrphan(c.Tx(), changed)
	t.whenCommitted(changed.Node, func(o *orphan) { o.Orphan = changed })
}

// AwaitForget keeps the orphan that the update under way makes of node until the kernel
// has forgotten it. Venus never hears that a directory or a FIFO is in use.
func (t *Table) AwaitForget(node cache.Node) {
	t.whenCommitted(node, func(o *orphan) { o.isAwaited = t.config.Mount.IsKept() })
}

func (t *Table) whenCommitted(node cache.Node, edit func(*orphan)) {
	t.meta.WhenDone(func(committed bool) {
		if o, found := t.orphans[node]; found && committed {
			edit(&o)
			t.orphans[node] = o
		}
	})
}

// giveOrphanBytes is logBytes for a file that has no name. Its blob is in the trash.
func (t *Table) giveOrphanBytes(c *cache.Cache, f *file, onDisk blob.State) {
	c.Untrash(f.blob)
	c.Discard(f.blob, onDisk.Bytes)
	o := t.orphans[f.node].Orphan
	o.Node, o.Object.Mtime = f.node, onDisk.Mtime
	o.Copy = cache.Copy{Blob: f.blob, Size: onDisk.Size, Bytes: onDisk.Bytes, Mtime: onDisk.Mtime, Unsent: true}
	t.ChangeOrphan(c, o)
}

// Forget says that the kernel has let go of node.
func (t *Table) Forget(node cache.Node) {
	if o, isOrphan := t.orphans[node]; isOrphan {
		o.since = time.Time{}
		t.orphans[node] = o
	}
}

// DropOrphans gives up the orphans from before the given time that are neither open nor isInUse.
func (t *Table) DropOrphans(before time.Time, isInUse func(cache.Node) bool) error {
	return t.config.Mount.Update(func(tx *kv.Tx) {
		for node, o := range t.orphans {
			if t.IsOpen(node) || isInUse(node) || o.since.After(before) || o.isAwaited && !o.since.IsZero() {
				continue
			}
			delete(t.orphans, node)
			if t.config.Mount.IsKept() {
				orphanRows.Delete(tx, kv.Number(uint64(node)))
			}
		}
	})
}

func (t *Table) loadOrphans(tx *kv.Tx) {
	for key, row := range orphanRows.Scan(tx, nil, nil) {
		node := cache.Node(kv.NumberOf(key))
		found := cache.Orphan{Node: node, Object: row.Object, Copy: row.Copy}
		t.orphans[node] = orphan{Orphan: found, since: time.Now(), isAwaited: row.Object.Kind != tree.File}
	}
}
