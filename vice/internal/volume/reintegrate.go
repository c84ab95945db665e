package volume

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
	"github.com/kubecoda/kubecoda/vice/internal/regain"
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
	// Name is what it is called: Node, or else what it says.
	Name string
	// Refusal, unless empty, says why it may not write.
	Refusal string
}

// key starts the keys of the sender's receipts and stagings.
func (s Sender) key() []byte { return []byte(s.Node + "\x00" + s.Name + "\x00") }

func (s Sender) sessionKey(batch tree.ID) []byte {
	session := batch.Session()
	return kv.Key(s.key(), session[:])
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

// Prejudge returns the outcome of a batch that is not to be certified: one that has
// been decided before, or that its sender may not commit. refusals lists its records.
func (v *Volume) Prejudge(from Sender, batch tree.ID, refusals func(reason string) []protocol.Refusal) (_ protocol.Outcome, decided bool) {
	v.sender = []byte(from.Node + "\x00")
	refuse := func(reason string) protocol.Outcome {
		return protocol.Outcome{Stamp: v.state.Stamp, Refusals: refusals(reason)}
	}
	last, _ := receipts.Get(v.tx, from.sessionKey(batch))
	switch order := batch.Compare(last.Batch); {
	case order == 0:
		return last.Outcome, true
	case v.state.ReadOnly:
		return refuse("the volume is a read-only snapshot"), true
	case order < 0:
		// The request was long on its way, or comes from an old copy of a node's cache.
		return refuse(from.Refusal), true
	case from.Refusal != "":
		outcome := refuse(from.Refusal)
		v.putReceipt(from, batch, outcome)
		return outcome, true
	default:
		return protocol.Outcome{}, false
	}
}

// Refusals refuses those of records that are not done, for Prejudge.
func (v *Volume) Refusals(records []tree.Record) func(reason string) []protocol.Refusal {
	return func(reason string) (refusals []protocol.Refusal) {
		for _, r := range records {
			if !v.IsDone(r.ID) {
				refusals = append(refusals, protocol.Refusal{Record: r.ID, Reason: reason})
			}
		}
		return refusals
	}
}

// Reintegrate certifies a valid batch that Prejudge has not decided, and flushes.
func (v *Volume) Reintegrate(batch protocol.Batch, from Sender, contents certify.Contents, now int64) protocol.Outcome {
	v.sender = []byte(from.Node + "\x00")
	var outcome protocol.Outcome
	if batch.Lost != nil {
		outcome = regain.Batch(v, contents, batch, now)
	} else {
		outcome = certify.Batch(v, contents, batch, now)
	}
	// One such object would keep every node from reading the volume's changes.
	for _, o := range v.pending.objects {
		if err := o.Validate(); err != nil {
			v.tx.Fail(protocol.Errorf(protocol.ErrInvalid, "invalid batch: %v", err))
		}
	}
	for _, r := range batch.Records {
		if len(outcome.Refusals) == 0 && !r.Content.IsZero() && v.Object(r.Object).Content != r.Content {
			v.retire(r.Content)
		}
	}
	outcome.Stamp = v.Flush().Stamp
	v.putReceipt(from, batch.ID, outcome)
	if len(outcome.Refusals) > 0 {
		return outcome
	}
	v.markDone(batch)
	// A batch that has overtaken other records says nothing about the upload of those.
	if batch.Leading == len(batch.Records) {
		v.endUpload(from.Node)
	}
	return outcome
}

// putReceipt is for refusals too. The node will send their records anew, or cancel
// them, and a delayed duplicate of the refused batch must not commit after that.
func (v *Volume) putReceipt(from Sender, batch tree.ID, outcome protocol.Outcome) {
	key := from.sessionKey(batch)
	if _, known := receipts.Get(v.tx, key); !known {
		v.makeRoomForReceipt(from.key())
	}
	receipts.Put(v.tx, key, receipt{Batch: batch, Outcome: outcome})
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
