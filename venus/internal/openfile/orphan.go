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
	Name   tree.Link   `cbor:"3,keyasint,omitzero"`
}

// orphan is a Node that no name leads to any more, and that programs may still use.
type orphan struct {
	cache.Orphan
	// since is zero once the kernel has forgotten the Node.
	since time.Time
	// isHeld is set if the kernel has kept it for longer than a call takes.
	isHeld bool
}

func (t *Table) keepOrphan(tx *kv.Tx, o cache.Orphan) {
	t.config.Mount.Keep(tx, func(tx *kv.Tx) {
		orphanRows.Put(tx, kv.Number(uint64(o.Node)), rowOf(o))
	})
}

func rowOf(o cache.Orphan) orphanRow { return orphanRow{Object: o.Object, Copy: o.Copy, Name: o.Name} }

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
	t.meta.WhenDone(func(committed bool) {
		if o, found := t.orphans[changed.Node]; found && committed {
			o.Orphan = changed
			t.orphans[changed.Node] = o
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

// orphanGrace is how long an orphan that is not open waits for the kernel to
// forget it. An open may be under way that looked its name up just in time.
const orphanGrace = 5 * time.Second

// DropOrphans gives up the orphans that no program can reach. Venus never hears that one is a
// working directory or the root of a bind mount, so once the grace is over it asks the kernel.
// If needsRoom is set, those within their grace lose their copies.
func (t *Table) DropOrphans(now time.Time, needsRoom bool, isInUse func(cache.Node) bool) error {
	mount := t.config.Mount
	return mount.Update(func(tx *kv.Tx) {
		for node, o := range t.orphans {
			isDue := !o.since.After(now.Add(-orphanGrace))
			switch {
			case isInUse(node) || !isDue && (!needsRoom || o.isHeld):
			case o.since.IsZero() || !mount.Holds(node):
				delete(t.orphans, node)
				if mount.IsKept() {
					orphanRows.Delete(tx, kv.Number(uint64(node)))
				}
			case isDue:
				o.since, o.isHeld = now, true
				t.orphans[node] = o
			case o.Copy.Exists():
				o.Copy = cache.Copy{}
				t.orphans[node] = o
				if mount.IsKept() {
					orphanRows.Put(tx, kv.Number(uint64(node)), rowOf(o.Orphan))
				}
			}
		}
	})
}

func (t *Table) loadOrphans(tx *kv.Tx) {
	for key, row := range orphanRows.Scan(tx, nil, nil) {
		node := cache.Node(kv.NumberOf(key))
		found := cache.Orphan{Node: node, Object: row.Object, Copy: row.Copy, Name: row.Name}
		t.orphans[node] = orphan{Orphan: found, since: time.Now()}
	}
}
