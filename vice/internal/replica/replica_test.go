package replica

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const counters kv.Table[int] = 'v'

var subject = []tree.ID{{1}}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startAlone starts a group of one, whose log asks room before it grows.
func startAlone(t *testing.T, room func(int64) error) *Replica {
	t.Helper()
	db, err := kv.OpenMemory()
	check(t, err)
	r, err := Open(Config{
		DB: db, Dir: t.TempDir(), Logger: slog.New(slog.DiscardHandler), Name: "a", Address: "127.0.0.1:1",
		Room: room, Changed: func(tree.ID) {}, Describe: func(*protocol.Member) {}, Fail: func(err error) { t.Error(err) },
	})
	check(t, err)
	t.Cleanup(func() { check(t, errors.Join(r.Close(), db.Close())) })
	check(t, r.Start(t.Context()))
	return r
}

// increment commits one more than the counter is, and calls during once that has been read.
func increment(ctx context.Context, r *Replica, during func(count int)) error {
	return r.Commit(ctx, subject, func() (kv.Changes, error) {
		return r.db.Prepare(nil, func(tx *kv.Tx) error {
			count, _ := counters.Get(tx, nil)
			counters.Put(tx, nil, count+1)
			during(count)
			return nil
		})
	})
}

func TestCommitAfterOneWhoseCallerGaveUp(t *testing.T) {
	// The first commit is held on its way into the log, after it has asked for room.
	abandoned, giveUp := context.WithCancel(t.Context())
	held, asks := make(chan struct{}), make(chan bool, 2)
	r := startAlone(t, func(int64) error {
		select {
		case hold := <-asks:
			if hold {
				giveUp()
				<-held
			}
		default:
		}
		return nil
	})
	err := increment(abandoned, r, func(int) { asks <- false; asks <- true })
	if !errors.Is(err, protocol.ErrUnavailable) {
		t.Fatalf("the abandoned commit gave %v", err)
	}
	var seen []int
	check(t, increment(t.Context(), r, func(count int) {
		if seen = append(seen, count); len(seen) == 1 {
			close(held)
		}
	}))
	if len(seen) != 2 || seen[1] != 1 {
		t.Errorf("the next commit was prepared on %v, want 0 and then 1", seen)
	}
}

func TestFenceMakesACommitStartAgain(t *testing.T) {
	r := startAlone(t, func(int64) error { return nil })
	preparations := 0
	check(t, increment(t.Context(), r, func(int) {
		if preparations++; preparations == 1 {
			check(t, r.Fence(t.Context()))
		}
	}))
	if preparations != 2 {
		t.Errorf("the commit was prepared %d times", preparations)
	}
}

func TestFenceWaitsForACommitThatHasStartedAgain(t *testing.T) {
	r := startAlone(t, func(int64) error { return nil })
	var fences []error
	check(t, increment(t.Context(), r, func(int) {
		ctx := t.Context()
		if len(fences) > 0 {
			var cancel func()
			ctx, cancel = context.WithTimeout(ctx, 10*fencePause)
			defer cancel()
		}
		if len(fences) < 3 {
			fences = append(fences, r.Fence(ctx))
		}
	}))
	if len(fences) != 2 || fences[0] != nil || fences[1] == nil {
		t.Errorf("the fences during each preparation gave %v, want only the first to pass", fences)
	}
	check(t, r.Fence(t.Context()))
}

func TestLogIsTrimmed(t *testing.T) {
	r := startAlone(t, func(int64) error { return nil })
	for range logEntries + 1 {
		check(t, increment(t.Context(), r, func(int) {}))
	}
	for deadline := time.Now().Add(time.Minute); r.log.Extent().First < logEntries/2; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the log has %+v", r.log.Extent())
		}
	}
}
