package volume

import (
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
)

// floor says that a session's records up to Through are done or were cancelled.
// Records that overtook others are marked one by one until the floor passes them.
type floor struct {
	Through  tree.ID `cbor:"1,keyasint,omitzero"`
	HasMarks bool    `cbor:"2,keyasint,omitzero"`
}

// receipt is the outcome of the last batch that a session made. A node has one
// batch under way at a time, so it never asks for an earlier one.
type receipt struct {
	Batch   tree.ID          `cbor:"1,keyasint"`
	Outcome protocol.Outcome `cbor:"2,keyasint"`
}

func sessionKey(id tree.ID) []byte {
	session := id.Session()
	return session[:]
}

// IsDone implements certify.Volume.
func (v *Volume) IsDone(record tree.ID) bool {
	f, _ := floors.Get(v.tx, sessionKey(record))
	if record.Compare(f.Through) <= 0 {
		return true
	}
	if !f.HasMarks {
		return false
	}
	_, marked := marks.Get(v.tx, record[:])
	return marked
}

// Reintegrate certifies a valid batch exactly once, and flushes.
func (v *Volume) Reintegrate(batch protocol.Batch, contents certify.Contents, now int64) protocol.Outcome {
	if v.state.ReadOnly {
		return v.refuse(batch, "the volume is a read-only snapshot")
	}
	last, _ := receipts.Get(v.tx, sessionKey(batch.ID))
	switch batch.ID.Compare(last.Batch) {
	case 0:
		return last.Outcome
	case -1:
		// The request was long on its way, or comes from an old copy of a node's cache.
		return v.refuse(batch, "")
	}
	outcome := certify.Batch(v, contents, batch, now)
	// One such object would keep every node from reading the volume's changes.
	for _, o := range v.pending {
		if err := o.Validate(); err != nil {
			v.tx.Fail(protocol.Errorf(protocol.ErrInvalid, "invalid batch: %v", err))
		}
	}
	outcome.Stamp = v.Flush().Stamp
	v.markDone(batch, outcome)
	receipts.Put(v.tx, sessionKey(batch.ID), receipt{Batch: batch.ID, Outcome: outcome})
	return outcome
}

// refuse refuses the records that are not done. It changes nothing.
func (v *Volume) refuse(batch protocol.Batch, reason string) protocol.Outcome {
	outcome := protocol.Outcome{Stamp: v.state.Stamp}
	for _, r := range batch.Records {
		if !v.IsDone(r.ID) {
			outcome.Refusals = append(outcome.Refusals, protocol.Refusal{Record: r.ID, Reason: reason})
		}
	}
	return outcome
}

func (v *Volume) markDone(batch protocol.Batch, outcome protocol.Outcome) {
	refused := map[tree.ID]bool{}
	for _, refusal := range outcome.Refusals {
		refused[refusal.Record] = true
	}
	touched := map[tree.Session]floor{}
	leading := batch.Leading
	for i, r := range batch.Records {
		if refused[r.ID] {
			leading = min(leading, i)
			continue
		}
		f, known := touched[r.ID.Session()]
		if !known {
			f, _ = floors.Get(v.tx, sessionKey(r.ID))
		}
		switch {
		case r.ID.Compare(f.Through) <= 0:
		case i < leading:
			f.Through = r.ID
		default:
			f.HasMarks = true
			marks.Put(v.tx, r.ID[:], struct{}{})
		}
		touched[r.ID.Session()] = f
	}
	for session, f := range touched {
		if f.HasMarks {
			f.HasMarks = v.dropMarks(session, f.Through)
		}
		floors.Put(v.tx, session[:], f)
	}
}

// dropMarks removes a session's marks up to through, and reports whether any remain.
func (v *Volume) dropMarks(session tree.Session, through tree.ID) bool {
	for counter := range marks.Scan(v.tx, session[:], nil) {
		record := tree.ID(append(session[:], counter...))
		if record.Compare(through) > 0 {
			return true
		}
		marks.Delete(v.tx, record[:])
	}
	return false
}
