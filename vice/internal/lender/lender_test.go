package lender

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func open(t *testing.T, l *Lender, id tree.ID, node string) *Stream {
	t.Helper()
	s, err := l.Open(id, delegation.Hello{Node: node, Session: tree.Session{1}}, delegation.All)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func ask(s *Stream, id uint64) {
	s.Receive(delegation.NodeMessage{Request: &delegation.Request{ID: id, Needs: []delegation.Scope{{Path: "/f", Rights: delegation.Write}}}})
}

// timeGrant asks for a delegation, and returns how long it takes to come.
func timeGrant(t *testing.T, s *Stream, id uint64) time.Duration {
	t.Helper()
	began := time.Now()
	ask(s, id)
	for {
		for _, m := range s.Next(t.Context()) {
			if m.Grant != nil {
				return time.Since(began)
			}
		}
	}
}

func TestGraceIsCountedFromTheReign(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reign, mint := time.Now(), tree.NewMint()
		l := New(func() time.Time { return reign })
		old, fresh := mint.Next(), mint.Next()
		wantWait := func(id tree.ID, node string, want time.Duration) {
			t.Helper()
			if got := timeGrant(t, open(t, l, id, node), 1); got != want {
				t.Errorf("%s waited for %v; want %v", node, got, want)
			}
		}
		time.Sleep(time.Second)
		l.Creating(fresh)
		wantWait(fresh, "a", 0)
		wantWait(old, "b", delegation.Grace-time.Second)

		// The next reign knows neither that the volume is new nor what a holds.
		reign = time.Now()
		wantWait(fresh, "c", delegation.Grace)
	})
}

func TestANodeThatDoesNotReadHoldsUpNoOther(t *testing.T) {
	l, id := New(func() time.Time { return time.Time{} }), tree.NewMint().Next()
	slow, other := open(t, l, id, "slow"), open(t, l, id, "other")
	for request := range uint64(maxQueued) {
		ask(slow, request)
		slow.Receive(delegation.NodeMessage{Keep: &delegation.Delegation{ID: request}})
	}
	timeGrant(t, other, 1)
	if !errors.Is(slow.Err(), errTooSlow) || other.Err() != nil {
		t.Errorf("the slow stream has the error %v, and the other %v", slow.Err(), other.Err())
	}
}

func TestAnUnusedTableIsForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, id := New(func() time.Time { return time.Time{} }), tree.NewMint().Next()
		open(t, l, id, "a").Leave()
		open(t, l, id, "b").Break()
		time.Sleep(time.Hour)
		if len(l.volumes) > 0 {
			t.Error("the table is still there")
		}
	})
}
