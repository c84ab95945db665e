package locker

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// rows holds, by file and for as long as the mount lasts, what the next process
// needs to go on as the same holder.
const rows kv.Table[row] = 'l'

type row struct {
	Held    table   `cbor:"1,keyasint,omitempty"`
	Asked   tree.ID `cbor:"2,keyasint"`
	Unsure  bool    `cbor:"3,keyasint,omitzero"`
	Lost    bool    `cbor:"4,keyasint,omitzero"`
	Granted table   `cbor:"5,keyasint,omitempty"`
}

// Bind sets the volume, which in turn asks IsFenced. If its mount has been resumed,
// programs still hold their locks. They count as fenced until Run has renewed them.
func (l *Locker) Bind(v *volume.Volume) error {
	l.volume = v
	return v.Mount.Update(func(tx *kv.Tx) {
		var last tree.ID
		for id, r := range rows.Scan(tx, nil, nil) {
			l.edit(func() {
				l.files[tree.ID(id)] = &file{id: tree.ID(id), held: r.Held, granted: r.Granted, asked: r.Asked, unsure: r.Unsure, lost: r.Lost}
			})
			if r.Asked.Compare(last) > 0 {
				last = r.Asked
			}
		}
		if !last.IsZero() {
			l.mint = tree.MintAfter(last)
		}
	})
}

// save notes the state of a file, in its turn.
func (l *Locker) save(f *file) {
	err := l.volume.Mount.Update(func(tx *kv.Tx) {
		if len(f.held) == 0 && !f.unsure {
			rows.Delete(tx, f.id[:])
		} else {
			rows.Put(tx, f.id[:], row{Held: f.held, Granted: f.granted, Asked: f.asked, Unsure: f.unsure, Lost: f.lost})
		}
	})
	if err != nil {
		l.logger.Error("a lock will not survive a restart", "error", err)
	}
}
