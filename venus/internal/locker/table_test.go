package locker

import (
	"context"
	"errors"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

func TestASignalDuringAFailoverIsNotALackOfLocks(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	if err := noLock(ctx, protocol.ErrUnavailable); !errors.Is(err, syscall.ENOLCK) {
		t.Errorf("without Vice a lock gives %v", err)
	}
	interrupt()
	if err := noLock(ctx, protocol.ErrUnavailable); !errors.Is(err, context.Canceled) {
		t.Errorf("an interrupted lock gives %v", err)
	}
}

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
