package locker

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// rows holds, by file and for as long as the mount lasts, what the next process
// needs to go on as the same holder.
const rows kv.Table[row] = 'l'

type row struct {
	Held   table   `cbor:"1,keyasint,omitempty"`
	Asked  tree.ID `cbor:"2,keyasint"`
	Unsure bool    `cbor:"3,keyasint,omitzero"`
	Lost   bool    `cbor:"4,keyasint,omitzero"`
	// Granted has no owners.
	Granted      []protocol.Lock `cbor:"5,keyasint,omitempty"`
	IsIndexStale bool            `cbor:"6,keyasint,omitzero"`
}

func (f *file) row() row {
	return row{Held: f.held, Granted: f.granted, Asked: f.asked, Unsure: f.unsure, Lost: f.lost, IsIndexStale: f.isIndexStale}
}

// Bind sets the volume and its gate, which in turn ask the Locker. If the mount has been resumed,
// programs still hold their locks. Strict ones count as fenced until Run has renewed them.
func (l *Locker) Bind(v *volume.Volume, gate *sharing.Gate) error {
	l.volume, l.gate = v, gate
	l.noteSetting()
	kept := map[tree.ID]row{}
	err := v.Mount.Update(func(tx *kv.Tx) {
		for id, r := range rows.Scan(tx, nil, nil) {
			kept[tree.ID(id)] = r
		}
	})
	l.noteExclusive(l.restore(kept)...)
	return err
}

// restore takes up the rows that were kept, and returns the files that programs have locked.
func (l *Locker) restore(kept map[tree.ID]row) (locked []volume.Node) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var last tree.ID
	for id, r := range kept {
		f := newFile(id)
		// The log may still have changes that were made under a lock.
		f.held, f.lease = r.Held, lease{granted: r.Granted, asked: r.Asked, unsure: r.Unsure, lost: r.Lost, releases: 1}
		f.isIndexStale = r.IsIndexStale
		l.files[id] = f
		for _, held := range f.held {
			l.index(f, held.Node)
		}
		if r.Asked.Compare(last) > 0 {
			last = r.Asked
		}
	}
	if !last.IsZero() {
		l.mint = tree.MintAfter(last)
	}
	return slices.Collect(maps.Keys(l.byNode))
}

// save notes the state of a file.
func (l *Locker) save(f *file) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.store(f.id, f.row())
}

// store needs l.mu held, which keeps the rows in order.
func (l *Locker) store(id tree.ID, r row) {
	err := l.volume.Mount.Update(func(tx *kv.Tx) {
		if len(r.Held)+len(r.Granted) == 0 && !r.Unsure {
			rows.Delete(tx, id[:])
		} else {
			rows.Put(tx, id[:], r)
		}
	})
	if err != nil {
		l.logger.Error("a lock will not survive a restart", "error", err)
	}
}
