package volume

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/runs"
)

// runLists has one row. The state has the last run too, so that most calls need not read it.
const runLists kv.Table[[]runs.Run] = 'R'

// History returns the states that the volume has gone through.
func (v *Volume) History() runs.History {
	list, found := runLists.Get(v.tx, nil)
	if !found {
		list = []runs.Run{{}}
	}
	return runs.History{Runs: list, Stamp: v.flushed.Stamp}
}

// HasBeenAt reports whether p is a state of this volume's history.
func (v *Volume) HasBeenAt(p runs.Position) bool {
	if p.Run == v.state.Run {
		return p.Stamp <= v.flushed.Stamp
	}
	return v.History().Has(p)
}

// RunsAfter returns the runs that a node at p has yet to hear of.
func (v *Volume) RunsAfter(p runs.Position) []runs.Run {
	if p.Run != 0 && p.Run == v.state.Run {
		return nil
	}
	all := v.History().Runs
	for i, run := range all {
		if p.Run != 0 && run.ID == p.Run {
			return all[i+1:]
		}
	}
	return all
}

// JoinRun says which run the next commit belongs to.
func (v *Volume) JoinRun(id uint64) { v.run = id }

// flushRun records the run of the commit that has just raised the stamp.
func (v *Volume) flushRun() {
	if v.run == 0 || v.run == v.state.Run {
		return
	}
	runLists.Put(v.tx, nil, v.History().With([]runs.Run{{ID: v.run, First: v.state.Stamp}}, v.state.Stamp).Runs)
	v.state.Run = v.run
}
