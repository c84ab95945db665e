package changelog

import "github.com/kubecoda/kubecoda/internal/protocol"

// An atomic step is the updates that are logged while `coda atomically` runs a command.
// No epoch ends within one, and Vice keeps them aside together if any is in conflict.

// Steps is a range of atomic steps, by their numbers. The zero Steps is none. An entry that
// has cancelled one of an earlier step ties both steps, and those between them, together.
type Steps struct {
	First uint64 `cbor:"1,keyasint"`
	Last  uint64 `cbor:"2,keyasint"`
}

func (s Steps) union(other Steps) Steps {
	switch {
	case s == Steps{}:
		return other
	case other == Steps{}:
		return s
	}
	return Steps{First: min(s.First, other.First), Last: max(s.Last, other.Last)}
}

// BeginStep starts an atomic step, unless one is under way.
func (l *Log) BeginStep() {
	if l.Extent().IsInStep {
		return
	}
	l.MarkEnd()
	extent := l.changeExtent()
	extent.IsInStep = true
	extent.LastStep++
	extent.StepFirst, extent.StepCount = extent.Last+1, 0
}

// MaxStep bounds the entries of an atomic step. That leaves room in one commit for the files
// that are still open, and for earlier entries that the step has tied to itself.
const MaxStep = protocol.MaxStagedRecords * 4 / 5

// IsStepFull reports whether programs must be refused further updates until the step ends.
func (e Extent) IsStepFull() bool { return e.IsInStep && e.StepCount >= MaxStep }

// EndStep ends the atomic step, if one is under way.
func (l *Log) EndStep() {
	l.changeExtent().IsInStep = false
	l.MarkEnd()
}

// currentSteps returns the Steps of an update that is logged now.
func (e Extent) currentSteps() Steps {
	if !e.IsInStep {
		return Steps{}
	}
	return Steps{First: e.LastStep, Last: e.LastStep}
}
