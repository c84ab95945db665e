package volume

import (
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// staging is a batch that is arriving in parts. A session has one batch under way
// at a time, so its next staging replaces this one.
type staging struct {
	Staged protocol.Staged `cbor:"1,keyasint"`
	// Has says which parts have arrived.
	Has []bool `cbor:"2,keyasint"`
	// Time is when the last of those did.
	Time int64 `cbor:"3,keyasint"`
}

const (
	// keptStagings bounds the stagings of one node. Only a restart, or a copy of its
	// cache, gives it more than one.
	keptStagings = 4
	// AbandonedAfter is how long the parts of a batch wait for their node to go on.
	AbandonedAfter = 7 * 24 * time.Hour
)

func (s staging) isOf(staged protocol.Staged) bool {
	return s.Staged.Digest == staged.Digest && s.Staged.Size == staged.Size
}

func partKey(key []byte, index int) []byte { return kv.Key(key, kv.Number(uint64(index))) }

// Stage keeps a valid part of a batch, unless that batch or a later one has been decided.
func (v *Volume) Stage(from Sender, staged protocol.Staged, index int, part []byte, now int64) {
	key := from.sessionKey(staged.Batch)
	last, _ := receipts.Get(v.tx, key)
	s, found := stagings.Get(v.tx, key)
	if staged.Batch.Compare(last.Batch) <= 0 || staged.Batch.Compare(s.Staged.Batch) < 0 {
		return
	}
	if !s.isOf(staged) {
		if found {
			v.dropStaging(key)
		} else {
			v.makeRoomForStaging(from.key())
		}
		s.Has = make([]bool, staged.Parts())
	}
	s.Staged, s.Has[index], s.Time = staged, true, now
	stagings.Put(v.tx, key, s)
	parts.Put(v.tx, partKey(key, index), part)
	v.KeepUploads(from.Node, now)
}

// makeRoomForStaging drops the staging that a node has left alone for longest, if it has keptStagings.
func (v *Volume) makeRoomForStaging(node []byte) {
	var (
		oldest []byte
		since  int64
		kept   int
	)
	for session, s := range stagings.Scan(v.tx, node, nil) {
		if kept++; oldest == nil || s.Time < since {
			oldest, since = kv.Key(node, session), s.Time
		}
	}
	if kept >= keptStagings {
		v.dropStaging(oldest)
	}
}

func (v *Volume) dropStaging(key []byte) {
	s, _ := stagings.Get(v.tx, key)
	for index, has := range s.Has {
		if has {
			parts.Delete(v.tx, partKey(key, index))
		}
	}
	stagings.Delete(v.tx, key)
}

// ExpireStagings drops the parts of the batches that have been abandoned.
func (v *Volume) ExpireStagings(now int64) {
	for key, s := range stagings.Scan(v.tx, nil, nil) {
		if now-s.Time > int64(AbandonedAfter) {
			v.dropStaging(slices.Clone(key))
		}
	}
}

// MissingParts returns the indexes of the parts of a batch that have yet to arrive.
func (v *Volume) MissingParts(from Sender, staged protocol.Staged) (missing []int) {
	s, _ := stagings.Get(v.tx, from.sessionKey(staged.Batch))
	for index := range staged.Parts() {
		if !s.isOf(staged) || !s.Has[index] {
			missing = append(missing, index)
		}
	}
	return missing
}

// Parts returns the parts of a batch that has them all, end to end. If they are not
// what its node has announced, it drops them.
func (v *Volume) Parts(from Sender, staged protocol.Staged) (data []byte, sound bool) {
	key := from.sessionKey(staged.Batch)
	data = make([]byte, 0, staged.Size)
	for _, part := range parts.Scan(v.tx, key, nil) {
		data = append(data, part...)
	}
	if sound = staged.Matches(data); !sound {
		v.dropStaging(key)
	}
	return data, sound
}

// Unstage drops the parts of a batch.
func (v *Volume) Unstage(from Sender, staged protocol.Staged) {
	v.dropStaging(from.sessionKey(staged.Batch))
}
