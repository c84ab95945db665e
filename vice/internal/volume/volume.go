// Package volume keeps Vice's volumes in the store: their objects, the history
// of changes, conflict records and the receipts that make reintegration
// exactly-once. It changes only the transaction that it is given.
package volume

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// The tables of a volume's scope.
const (
	states    kv.Table[protocol.Volume]   = 's' // one row
	objects   kv.Table[tree.Object]       = 'o' // by ID; removed objects stay, without links
	entries   kv.Table[tree.ID]           = 'e' // by directory and name
	history   kv.Table[struct{}]          = 'h' // by stamp and ID: each object at its last change
	conflicts kv.Table[protocol.Conflict] = 'c' // by ID
	floors    kv.Table[floor]             = 'f' // by session
	marks     kv.Table[struct{}]          = 'm' // by record: done, and above its session's floor
	receipts  kv.Table[receipt]           = 'r' // by session
)

// Scope returns the prefix of a volume's rows.
func Scope(id tree.ID) []byte { return append([]byte{'v'}, id[:]...) }

// Volume is one volume within one transaction. It implements certify.Volume.
type Volume struct {
	tx      *kv.Tx
	state   protocol.Volume
	changed bool
	// stored holds the rows read so far, and pending the objects changed since.
	stored, pending map[tree.ID]tree.Object
}

// Open reads the volume whose Scope tx has.
func Open(tx *kv.Tx) (*Volume, error) {
	state, found := states.Get(tx, nil)
	if !found {
		return nil, protocol.Errorf(protocol.ErrNoVolume, "the volume has been deleted from Vice")
	}
	return &Volume{tx: tx, state: state, stored: map[tree.ID]tree.Object{}, pending: map[tree.ID]tree.Object{}}, nil
}

// Init writes an empty volume into the Scope that tx has.
func Init(tx *kv.Tx, state protocol.Volume, now int64) (protocol.Volume, error) {
	states.Put(tx, nil, state)
	v, err := Open(tx)
	if err != nil {
		return state, err
	}
	v.Put(tree.NewRoot(now))
	return v.Flush(), nil
}

// State returns the volume's settings and totals. Flush raises the stamp.
func (v *Volume) State() protocol.Volume { return v.state }

// Configure replaces the settings.
func (v *Volume) Configure(settings protocol.Settings) {
	v.state.Settings, v.changed = settings, true
}

// Object implements tree.Objects.
func (v *Volume) Object(id tree.ID) tree.Object {
	if o, found := v.pending[id]; found || id.IsZero() {
		return o
	}
	o, found := v.stored[id]
	if !found {
		o, _ = objects.Get(v.tx, id[:])
		v.stored[id] = o
	}
	return o
}

func entryKey(link tree.Link) []byte { return append(link.Dir[:], link.Name...) }

// Lookup implements tree.Store.
func (v *Volume) Lookup(link tree.Link) tree.Object {
	id, _ := entries.Get(v.tx, entryKey(link))
	return v.Object(id)
}

// IsEmpty implements tree.Store.
func (v *Volume) IsEmpty(dir tree.ID) bool {
	for range entries.Scan(v.tx, dir[:], nil) {
		return false
	}
	return true
}

// Put implements tree.Store.
func (v *Volume) Put(o tree.Object) {
	old := v.Object(o.ID)
	for _, link := range old.Links {
		if !o.HasLink(link) {
			entries.Delete(v.tx, entryKey(link))
		}
	}
	for _, link := range o.Links {
		if !old.HasLink(link) {
			entries.Put(v.tx, entryKey(link), o.ID)
		}
	}
	if !o.Exists() {
		o = tree.Object{ID: o.ID, Author: o.Author}
	}
	v.state.Bytes += o.Content.Size - old.Content.Size
	v.state.Objects += count(o.Exists()) - count(old.Exists())
	v.pending[o.ID], v.changed = o, true
}

func count(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

// Flush writes what has changed under the next stamp, and returns the new
// state. If nothing has, the stamp stays.
func (v *Volume) Flush() protocol.Volume {
	if !v.changed {
		return v.state
	}
	v.state.Stamp++
	for id, o := range v.pending {
		if old := v.stored[id]; old.Stamp > 0 {
			history.Delete(v.tx, kv.Key(kv.Number(old.Stamp), id[:]))
		}
		o.Stamp = v.state.Stamp
		history.Put(v.tx, kv.Key(kv.Number(o.Stamp), id[:]), struct{}{})
		objects.Put(v.tx, id[:], o)
		v.stored[id] = o
	}
	states.Put(v.tx, nil, v.state)
	clear(v.pending)
	v.changed = false
	return v.state
}
