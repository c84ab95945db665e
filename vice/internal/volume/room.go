package volume

import (
	"iter"
	"math"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// More tables of a volume's scope.
const (
	// retired has, by stamp, the versions that a commit has replaced or removed, or brought and not
	// kept. They tell each member which of its unneeded chunks no upload is waiting to commit.
	retired kv.Table[[]content.Ref] = 'o'
	// retiredMarks has one row.
	retiredMarks kv.Table[retiredMark] = 'O'
)

// retiredFor is long enough for every member to have collected its garbage.
const retiredFor = 3 * time.Hour

// retiredMark is a stamp that the volume had reached at a time.
type retiredMark struct {
	Stamp uint64 `cbor:"1,keyasint"`
	Time  int64  `cbor:"2,keyasint"`
}

// retire notes a version at the next Flush.
func (v *Volume) retire(ref content.Ref) {
	if !ref.IsZero() {
		v.pending.retired = append(v.pending.retired, ref)
	}
}

// Retired yields the versions that commits after a stamp have let go of. Some may be needed still.
func (v *Volume) Retired(since uint64) iter.Seq[content.Ref] {
	return func(yield func(content.Ref) bool) {
		for _, refs := range retired.Scan(v.tx, nil, kv.Number(since+1)) {
			for _, ref := range refs {
				if !yield(ref) {
					return
				}
			}
		}
	}
}

// ExpireRetired forgets the versions that were retired long ago.
func (v *Volume) ExpireRetired(now int64) {
	mark, _ := retiredMarks.Get(v.tx, nil)
	if time.Duration(now-mark.Time).Abs() < retiredFor {
		return
	}
	for range v.Retired(0) {
		retired.DeleteBefore(v.tx, kv.Number(mark.Stamp+1))
		retiredMarks.Put(v.tx, nil, retiredMark{Stamp: v.state.Stamp, Time: now})
		return
	}
}

// Room is the sums over the writable volumes of a pool. Capacity is 0 if any has no bound.
type Room struct{ Bytes, Capacity int64 }

// Room returns that of the volume alone.
func (v *Volume) Room() Room { return Room{v.state.Bytes, v.state.Settings.Capacity} }

// Rooms returns those of the pools that have a writable volume.
func Rooms(tx *kv.Tx) map[tree.ID]Room {
	rooms := map[tree.ID]Room{}
	for v := range All(tx) {
		if v.state.ReadOnly {
			continue
		}
		sum, own := v.Room(), v.Room()
		if others, found := rooms[v.Pool()]; found {
			sum = Room{Bytes: others.Bytes + own.Bytes}
			if others.Capacity > 0 && own.Capacity > 0 {
				sum.Capacity = own.Capacity + min(others.Capacity, math.MaxInt64-own.Capacity)
			}
		}
		rooms[v.Pool()] = sum
	}
	return rooms
}
