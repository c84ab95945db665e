package volume

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
)

// floor says that a session's records up to Through are done or were cancelled.
// Records that overtook others are marked one by one until the floor passes them.
//
// A floor is never dropped: nothing shows that no copy of a cache, restored or long
// offline, still has those records to send.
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

// keptReceipts bounds the receipts of one node. It settles a session's last batch
// before it sends another, so only copies of its cache need more than the newest.
const keptReceipts = 32

// Sender is where a batch comes from.
type Sender struct {
	// Node is the node that is proven to send it, if any. Each has its own rows, so
	// that none can have another's records passed over as done.
	Node string
	// Refusal, unless empty, says why it may not write.
	Refusal string
}

func (v *Volume) sessionKey(session tree.Session) []byte { return kv.Key(v.sender, session[:]) }

// IsDone implements certify.Volume.
func (v *Volume) IsDone(record tree.ID) bool {
	f, _ := floors.Get(v.tx, v.sessionKey(record.Session()))
	if record.Compare(f.Through) <= 0 {
		return true
	}
	if !f.HasMarks {
		return false
	}
	_, marked := marks.Get(v.tx, kv.Key(v.sender, record[:]))
	return marked
}

// Reintegrate certifies a valid batch exactly once, and flushes.
func (v *Volume) Reintegrate(batch protocol.Batch, from Sender, contents certify.Contents, now int64) protocol.Outcome {
	v.sender = []byte(from.Node + "\x00")
	node, session := kv.Key(v.sender, []byte(batch.Node+"\x00")), batch.ID.Session()
	last, known := receipts.Get(v.tx, kv.Key(node, session[:]))
	var outcome protocol.Outcome
	switch order := batch.ID.Compare(last.Batch); {
	case order == 0:
		return last.Outcome
	case v.state.ReadOnly:
		return v.refuse(batch, "the volume is a read-only snapshot")
	case order < 0:
		// The request was long on its way, or comes from an old copy of a node's cache.
		return v.refuse(batch, from.Refusal)
	case from.Refusal != "":
		outcome = v.refuse(batch, from.Refusal)
	default:
		outcome = v.certify(batch, contents, now)
	}
	// A refusal gets a receipt too: the node will send the records anew, or cancel
	// them, and a delayed duplicate of this batch must not commit after that.
	if !known {
		v.makeRoomForReceipt(node)
	}
	receipts.Put(v.tx, kv.Key(node, session[:]), receipt{Batch: batch.ID, Outcome: outcome})
	return outcome
}

func (v *Volume) certify(batch protocol.Batch, contents certify.Contents, now int64) protocol.Outcome {
	outcome := certify.Batch(v, contents, batch, now)
	// One such object would keep every node from reading the volume's changes.
	for _, o := range v.pending.objects {
		if err := o.Validate(); err != nil {
			v.tx.Fail(protocol.Errorf(protocol.ErrInvalid, "invalid batch: %v", err))
		}
	}
	outcome.Stamp = v.Flush().Stamp
	if len(outcome.Refusals) == 0 {
		v.markDone(batch)
	}
	return outcome
}

// makeRoomForReceipt drops a node's oldest receipt if it has keptReceipts. The
// floors stay, so that batch's records are still passed over.
func (v *Volume) makeRoomForReceipt(node []byte) {
	var (
		oldest []byte
		stamp  uint64
		kept   int
	)
	for session, r := range receipts.Scan(v.tx, node, nil) {
		if kept++; oldest == nil || r.Outcome.Stamp < stamp {
			oldest, stamp = kv.Key(node, session), r.Outcome.Stamp
		}
	}
	if kept >= keptReceipts {
		receipts.Delete(v.tx, oldest)
	}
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

func (v *Volume) markDone(batch protocol.Batch) {
	touched := map[tree.Session]floor{}
	for i, r := range batch.Records {
		f, known := touched[r.ID.Session()]
		if !known {
			f, _ = floors.Get(v.tx, v.sessionKey(r.ID.Session()))
		}
		switch {
		case r.ID.Compare(f.Through) <= 0:
		case i < batch.Leading:
			f.Through = r.ID
		default:
			f.HasMarks = true
			marks.Put(v.tx, kv.Key(v.sender, r.ID[:]), struct{}{})
		}
		touched[r.ID.Session()] = f
	}
	for session, f := range touched {
		if f.HasMarks {
			f.HasMarks = v.dropMarks(session, f.Through)
		}
		floors.Put(v.tx, v.sessionKey(session), f)
	}
}

// dropMarks removes a session's marks up to through, and reports whether any remain.
func (v *Volume) dropMarks(session tree.Session, through tree.ID) bool {
	for counter := range marks.Scan(v.tx, v.sessionKey(session), nil) {
		record := tree.ID(append(session[:], counter...))
		if record.Compare(through) > 0 {
			return true
		}
		marks.Delete(v.tx, kv.Key(v.sender, record[:]))
	}
	return false
}
