package regain

import (
	"math"

	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Note says what an object has got from lost histories.
type Note struct {
	Marks [tree.Aspects]Mark `cbor:"1,keyasint,omitzero"`
	// Missing is the store whose version the object has as its tree.LostVersion.
	Missing Mark `cbor:"2,keyasint,omitzero"`
	// Twin is the object that stands for this one, because Vice had an equal one at its name.
	Twin tree.ID `cbor:"3,keyasint,omitzero"`
	// Time is when the note was last needed, by Vice's clock.
	Time int64 `cbor:"4,keyasint,omitzero"`
}

// Mark is the latest lost change of one aspect that has been dealt with.
type Mark struct {
	Change runs.Position `cbor:"1,keyasint"`
	// History is the last run of a lost history that has Change.
	History uint64 `cbor:"2,keyasint,omitzero"`
	// Applied is the stamp at which the aspect was as Change had left it, or 0 if Change was a conflict.
	Applied uint64 `cbor:"3,keyasint,omitzero"`
}

// verdict is what becomes of one aspect of an object.
type verdict int

const (
	// passed is for an aspect that stays as it is: the node has no news of it, or none that can be used.
	passed verdict = iota
	// uncontested is for one that only the lost history has changed, or that both have made the same.
	uncontested
	contested
)

func (m *merger) note(id tree.ID) *Note {
	if m.notes[id] == nil {
		m.notes[id] = new(m.v.LostNote(id))
	}
	return m.notes[id]
}

// markAt returns the mark for the node's change at stamp.
func (m *merger) markAt(stamp uint64) Mark {
	history := m.lost.History
	return Mark{Change: history.At(stamp), History: history.Runs[len(history.Runs)-1].ID}
}

// covers reports whether the node's change at stamp is that of mark, or has led up to it.
func (m *merger) covers(mark Mark, stamp uint64) bool {
	if mark == (Mark{}) {
		return false
	}
	if m.histories[mark.History] == nil {
		m.histories[mark.History] = m.v.LostRuns(mark.History)
	}
	return runs.History{Runs: m.histories[mark.History], Stamp: mark.Change.Stamp}.Has(m.lost.History.At(stamp))
}

// isUntouched reports whether Vice's state of an aspect is one that the node's history has had.
func (m *merger) isUntouched(server tree.Object, note *Note, a tree.Aspect) bool {
	upTo := m.lost.Fork
	if mark := note.Marks[a]; m.lost.History.Has(mark.Change) {
		upTo = max(upTo, mark.Applied)
	}
	isOnlyNoted := !server.Exists() && server.Lost != nil
	return isOnlyNoted || server.ChangedAt(a) <= upTo
}

func (m *merger) judge(o *object, a tree.Aspect) verdict {
	note, changed := m.note(o.ID), o.ChangedAt(a)
	isOverwritten := a == tree.Contents && o.server.Lost != nil && o.server.Lost.IsOverwritten && m.covers(note.Missing, changed)
	switch {
	case changed <= m.lost.Fork || m.covers(note.Marks[a], changed) || isOverwritten:
		return passed
	case m.isUntouched(o.server, note, a) || o.Exists() == o.server.Exists() && o.Agrees(o.server, a):
		return uncontested
	default:
		return contested
	}
}

// pass leaves all of an object as Vice has it. Another node may yet bring the same changes.
func (o *object) pass() { o.verdicts = [tree.Aspects]verdict{} }

// isMissing reports whether o has new contents that neither this batch nor its node's log will bring.
func (o *object) isMissing() bool {
	return !o.hasBytes && !o.isRewritten && o.verdicts[tree.Contents] != passed
}

// withholdRemovals passes over the removals that may depend on contents which the node lacks:
// those that their writer has made from then on. It may have packed the old files into a new
// one, say. A file that has simply been replaced can go.
func (m *merger) withholdRemovals() {
	var (
		earliest = uint64(math.MaxUint64)
		byAuthor = map[string]uint64{}
		isTaken  = map[tree.Link]bool{}
	)
	for _, o := range m.objects {
		if !o.isMissing() {
			for _, name := range m.names(o) {
				isTaken[name] = o.verdicts[tree.Names] != passed
			}
			continue
		}
		since := o.ChangedAt(tree.Contents)
		if !o.server.Exists() {
			since = min(since, o.ChangedAt(tree.Names))
		}
		earliest = min(earliest, since)
		if other, found := byAuthor[o.Author]; !found || since < other {
			byAuthor[o.Author] = since
		}
	}
	byAuthor[""] = earliest
	for _, o := range m.objects {
		since, found := byAuthor[o.Author]
		if found && !o.Exists() && len(o.server.Links) > 0 && o.Stamp >= since && !isTaken[o.server.Links[0]] {
			o.pass()
		}
	}
}

// markDone notes the aspects that have been dealt with.
func (m *merger) markDone(o *object) {
	for a, verdict := range o.verdicts {
		if verdict == passed {
			continue
		}
		mark := m.markAt(o.ChangedAt(tree.Aspect(a)))
		if verdict == uncontested {
			mark.Applied = m.ThisChange().Stamp
		}
		m.note(o.ID).Marks[a] = mark
	}
}
