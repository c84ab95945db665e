package admission

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// request is a call of Enter that may still be waiting.
type request struct {
	from  string
	leave func()
	err   error
}

func arrive(ctx context.Context, lane *Lane, from string, size int64) *request {
	r := &request{from: from}
	go func() { r.leave, r.err = lane.Enter(ctx, from, size) }()
	synctest.Wait()
	return r
}

func TestGreedyClientTakesTurnsWithOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lane := NewLane(Limits{Total: 10, PerClient: 10, Least: 1, Waiting: 100})
		var waiting []*request
		for _, from := range []string{"greedy", "greedy", "greedy", "a", "b"} {
			waiting = append(waiting, arrive(t.Context(), lane, from, 10))
		}
		var order []string
		for len(waiting) > 0 {
			isServed := func(r *request) bool { return r.leave != nil }
			served := waiting[slices.IndexFunc(waiting, isServed)]
			before := len(waiting)
			if waiting = slices.DeleteFunc(waiting, isServed); len(waiting) != before-1 {
				t.Fatal("more is being served than the limit allows")
			}
			order = append(order, served.from)
			served.leave()
			synctest.Wait()
		}
		if !slices.Equal(order, []string{"greedy", "a", "b", "greedy", "greedy"}) || len(lane.clients) > 0 {
			t.Errorf("the order was %v, and %d clients are remembered", order, len(lane.clients))
		}
	})
}

func TestLongLineRefusesThoseAlreadyInItFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		lane := NewLane(Limits{Total: 10, PerClient: 10, Least: 10, Waiting: 4})
		first := arrive(ctx, lane, "greedy", 1)
		for i, from := range []string{"greedy", "greedy", "greedy", "greedy", "a", "b"} {
			if refused := errors.Is(arrive(ctx, lane, from, 1).err, protocol.ErrUnavailable); refused != (i == 3 || i == 5) {
				t.Errorf("request %d, of %s: refused is %t", i, from, refused)
			}
		}
		cancel()
		synctest.Wait()
		first.leave()
		if arrive(t.Context(), lane, "c", 1<<30).leave == nil {
			t.Error("those who gave up still hold the lane")
		}
	})
}
