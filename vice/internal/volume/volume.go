// Package volume keeps Vice's volumes in the store: their objects, the history
// of changes, conflict records and the receipts that make reintegration
// exactly-once. It changes only the transaction that it is given.
package volume

import (
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
)

// The tables of a volume's scope. Its tree is in layers.
const (
	states    kv.Table[protocol.Volume]      = 's' // one row
	changes   kv.Table[struct{}]             = 'h' // by stamp and ID: each object at its last change
	conflicts kv.Table[protocol.Conflict]    = 'c' // by ID
	floors    kv.Table[floor]                = 'f' // by sender and session
	marks     kv.Table[struct{}]             = 'm' // by sender and record: done, and above its session's floor
	receipts  kv.Table[receipt]              = 'r' // by sender, node and session
	bases     kv.Table[base]                 = 'b' // by stamp and hash
	plans     kv.Table[edit.Plan]            = 'a' // by conflict, while it is open
	keptFiles kv.Table[[]protocol.KeptFile]  = 'e' // by conflict, once it is resolved
	stagings  kv.Table[staging]              = 'g' // by sender, node and session
	parts     kv.Table[[]byte]               = 'p' // by the same, and index
	uploads   kv.Table[upload]               = 'u' // by sender
	databases kv.Table[certify.DatabaseNote] = 'q' // by the key that certify gives
)

// Scope returns the prefix of a volume's rows.
func Scope(id tree.ID) []byte { return append([]byte{'v'}, id[:]...) }

// Volume is one volume within one transaction. It implements certify.Volume.
type Volume struct {
	tx      *kv.Tx
	state   protocol.Volume
	lineage lineage
	changed bool
	// run is that of the next commit. With 0 the last run goes on.
	run uint64
	// sender starts the keys of the floors and marks of the batch in hand.
	sender []byte
	// stored holds the objects read so far, and flushed the state, without what is pending.
	stored  map[tree.ID]tree.Object
	flushed protocol.Volume
	pending edits
}

// edits are the changes that Flush has yet to write, and that Discard can drop.
type edits struct {
	objects map[tree.ID]tree.Object
	// entries are by directory and name. The zero ID stands for a removed name.
	entries map[tree.ID]map[string]tree.ID
	// conflicts has nil for a deleted record.
	conflicts map[tree.ID]*protocol.Conflict
	plans     map[tree.ID]edit.Plan
	databases map[tree.ID]certify.DatabaseNote
	bases     []content.Ref
	retired   []content.Ref
}

func noEdits() edits {
	return edits{
		objects: map[tree.ID]tree.Object{}, entries: map[tree.ID]map[string]tree.ID{},
		conflicts: map[tree.ID]*protocol.Conflict{}, plans: map[tree.ID]edit.Plan{},
		databases: map[tree.ID]certify.DatabaseNote{},
	}
}

// Open reads the volume whose Scope tx has.
func Open(tx *kv.Tx) (*Volume, error) {
	state, found := states.Get(tx, nil)
	if !found {
		return nil, protocol.Errorf(protocol.ErrNoVolume, "Vice does not have the volume, so it may have been lost; once there is a new one, `coda salvage` brings this node's files back")
	}
	v := &Volume{tx: tx, state: state, stored: map[tree.ID]tree.Object{}, flushed: state, pending: noEdits()}
	if tx.In(catalogScope, func(tx *kv.Tx) { v.lineage, _ = lineages.Get(tx, state.ID[:]) }); len(v.lineage.Layers) == 0 {
		return nil, fmt.Errorf("the store is damaged: volume %q has no tree", state.Name)
	}
	return v, nil
}

// State returns the volume's settings and totals. Flush raises the stamp.
func (v *Volume) State() protocol.Volume { return v.state }

// Configure replaces the settings.
func (v *Volume) Configure(settings protocol.Settings) {
	v.state.Settings, v.changed = settings, true
}

// Object implements tree.Objects.
func (v *Volume) Object(id tree.ID) tree.Object {
	if o, found := v.pending.objects[id]; found || id.IsZero() {
		return o
	}
	o, found := v.stored[id]
	if !found {
		o = v.storedObject(id)
		v.stored[id] = o
	}
	return o
}

// Lookup implements tree.Store.
func (v *Volume) Lookup(link tree.Link) tree.Object {
	id, found := v.pending.entries[link.Dir][link.Name]
	if !found {
		id = get(v.tx, v.lineage.Layers, entries, entryKey(link))
	}
	return v.Object(id)
}

// IsEmpty implements tree.Store.
func (v *Volume) IsEmpty(dir tree.ID) bool {
	for range v.namesIn(dir) {
		return false
	}
	return true
}

// Names implements certify.Volume.
func (v *Volume) Names(dir tree.ID) []string { return slices.Sorted(v.namesIn(dir)) }

func (v *Volume) namesIn(dir tree.ID) iter.Seq[string] {
	return func(yield func(string) bool) {
		edited := v.pending.entries[dir]
		for name, id := range edited {
			if !id.IsZero() && !yield(name) {
				return
			}
		}
		for name, id := range scan(v.tx, v.lineage.Layers, entries, dir[:]) {
			if _, isEdited := edited[name]; !isEdited && !id.IsZero() && !yield(name) {
				return
			}
		}
	}
}

// Put implements tree.Store.
func (v *Volume) Put(o tree.Object) {
	old := v.Object(o.ID)
	for _, link := range old.Links {
		if !o.HasLink(link) {
			v.editEntry(link, tree.ID{})
		}
	}
	for _, link := range o.Links {
		if !old.HasLink(link) {
			v.editEntry(link, o.ID)
		}
	}
	if !o.Exists() {
		o = tree.Object{ID: o.ID, Author: o.Author, Succession: o.Succession, Lost: o.Lost}
	}
	if old.Exists() && !o.Exists() {
		o.Lost = nil
	}
	v.state.Bytes += o.Content.Size - old.Content.Size
	v.state.Objects += count(o.Exists()) - count(old.Exists())
	v.pending.objects[o.ID], v.changed = o, true
}

func (v *Volume) editEntry(link tree.Link, id tree.ID) {
	if v.pending.entries[link.Dir] == nil {
		v.pending.entries[link.Dir] = map[string]tree.ID{}
	}
	v.pending.entries[link.Dir][link.Name] = id
}

func count(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

// Discard implements certify.Volume. It drops the changes since the last Flush.
func (v *Volume) Discard() { v.state, v.pending, v.changed = v.flushed, noEdits(), false }

// Flush writes what has changed under the next stamp, and returns the new
// state. If nothing has, the stamp stays.
func (v *Volume) Flush() protocol.Volume {
	if !v.changed {
		return v.state
	}
	for id, o := range v.pending.objects {
		v.keepIfBase(v.stored[id], o)
		if old := v.stored[id].Content; old != o.Content {
			v.retire(old)
		}
		v.indexPendingSave(v.stored[id], o)
	}
	v.state.Stamp++
	v.flushRun()
	v.flushTree()
	v.flushConflicts()
	v.flushDatabaseNotes()
	for _, ref := range v.pending.bases {
		bases.Put(v.tx, kv.Key(kv.Number(v.state.Stamp), ref.Hash[:]), base{Content: ref})
	}
	if len(v.pending.retired) > 0 {
		retired.Put(v.tx, kv.Number(v.state.Stamp), v.pending.retired)
	}
	states.Put(v.tx, nil, v.state)
	v.flushed = v.state
	v.Discard()
	return v.state
}

// flushTree writes the objects in order, which the store takes in much faster.
func (v *Volume) flushTree() {
	for _, id := range slices.SortedFunc(maps.Keys(v.pending.objects), tree.ID.Compare) {
		if old := v.stored[id]; old.Stamp > 0 {
			changes.Delete(v.tx, kv.Key(kv.Number(old.Stamp), id[:]))
		}
		o := v.pending.objects[id].Succeeding(v.stored[id], v.state.Stamp)
		changes.Put(v.tx, kv.Key(kv.Number(o.Stamp), id[:]), struct{}{})
		v.putObject(o)
		v.stored[id] = o
	}
	for dir, edited := range v.pending.entries {
		for name, id := range edited {
			v.putEntry(tree.Link{Dir: dir, Name: name}, id)
		}
	}
}
