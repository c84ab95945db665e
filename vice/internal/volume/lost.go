package volume

import (
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/regain"
)

// These tables say what nodes have brought back from histories that Vice had lost.
const (
	lostNotes     kv.Table[regain.Note] = 'N' // by object
	lostHistories kv.Table[lostHistory] = 'L' // by last run
)

// lostRetention is how long the rows are kept. What a node brings later may be a needless conflict.
const lostRetention = 365 * 24 * time.Hour

type lostHistory struct {
	Runs []runs.Run `cbor:"1,keyasint"`
	Time int64      `cbor:"2,keyasint"`
}

// LostNote implements regain.Volume.
func (v *Volume) LostNote(object tree.ID) regain.Note {
	note, _ := lostNotes.Get(v.tx, object[:])
	return note
}

// LostRuns implements regain.Volume.
func (v *Volume) LostRuns(last uint64) []runs.Run {
	history, _ := lostHistories.Get(v.tx, kv.Number(last))
	return history.Runs
}

// PutLost implements regain.Volume.
func (v *Volume) PutLost(history []runs.Run, notes map[tree.ID]*regain.Note, now int64) {
	lostHistories.Put(v.tx, kv.Number(history[len(history)-1].ID), lostHistory{Runs: history, Time: now})
	for object, note := range notes {
		if *note != v.LostNote(object) {
			note.Time, v.changed = now, true
			lostNotes.Put(v.tx, object[:], *note)
		}
	}
}

// ExpireLost drops the rows that are older than lostRetention. A note is no newer than its
// history, so the notes are read only when a history goes.
func (v *Volume) ExpireLost(now int64) {
	isOld := func(then int64) bool { return now-then > int64(lostRetention) }
	hasDropped := false
	for last, history := range lostHistories.Scan(v.tx, nil, nil) {
		if isOld(history.Time) {
			lostHistories.Delete(v.tx, last)
			hasDropped = true
		}
	}
	if !hasDropped {
		return
	}
	for object, note := range lostNotes.Scan(v.tx, nil, nil) {
		if isOld(note.Time) {
			lostNotes.Delete(v.tx, object)
		}
	}
}
