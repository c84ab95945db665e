package locker

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// The table is compared with one that has a cell for each owner and byte.
func TestRangesSplitAndExcludeAsBytesDo(t *testing.T) {
	const owners, size, shared, exclusive = 3, 8, 1, 2
	rapid.Check(t, func(t *rapid.T) {
		var (
			locks table
			cells [owners][size]int
		)
		for range 20 {
			owner, mode, start := rapid.Uint64Range(0, owners-1).Draw(t, "owner"), rapid.IntRange(0, exclusive).Draw(t, "mode"), rapid.Uint64Range(0, size-1).Draw(t, "start")
			want := Lock{Owner: owner, Lock: protocol.Lock{Start: start, End: rapid.Uint64Range(start, size-1).Draw(t, "end"), Exclusive: mode == exclusive}}
			next, taken := cells, false
			for at := want.Start; at <= want.End; at++ {
				next[owner][at] = mode
				for other := range uint64(owners) {
					taken = taken || other != owner && mode >= shared && cells[other][at]+mode > 2*shared
				}
			}
			if _, blocked := locks.blocker(want); mode == 0 {
				locks, cells = locks.without(func(held Lock) bool { return held.Owner == owner }, want.Lock), next
			} else if blocked != taken {
				t.Fatalf("%+v is blocked: %v, by %+v", want, blocked, locks)
			} else if !blocked {
				locks, cells = locks.with(want), next
			}
		}
	})
}

func TestLeaseOfTooManyLocksStillExcludesOthers(t *testing.T) {
	var locks table
	for i := range uint64(protocol.MaxLocks + 1) {
		locks = append(locks, Lock{Owner: i, Lock: protocol.Lock{Start: 10 * i, End: 10*i + 1, Exclusive: i%2 == 0}})
	}
	last := uint64(10 * protocol.MaxLocks)
	wanted := []protocol.Lock{{Start: 10, End: last - 9}, {Start: 0, End: last + 1, Exclusive: true}}
	if leased := locks.leased(); !slices.Equal(leased, wanted) {
		t.Errorf("the lease has %.200v, want %v", leased, wanted)
	}
}

func TestLeaseOfAnIndexHasOnlyItsWriter(t *testing.T) {
	locks := table{{Reach: IndexUser, Lock: protocol.Lock{Start: 128, End: 128}}, {Reach: IndexReader, Lock: protocol.Lock{Start: 124, End: 124}}}
	if leased := locks.leased(); len(leased) > 0 {
		t.Errorf("the lease of a reader has %v", leased)
	}
	locks = locks.with(Lock{Reach: IndexWriter, Lock: protocol.Lock{Start: writeByte, End: writeByte, Exclusive: true}})
	if leased := locks.leased(); !slices.Equal(leased, []protocol.Lock{indexWriter}) {
		t.Errorf("the lease of a writer has %v", leased)
	}
}
