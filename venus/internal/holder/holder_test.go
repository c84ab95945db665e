package holder

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func withTwoNodes(t *testing.T, test func(t *testing.T, a, b *node)) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t)
		test(t, s.node(), s.node())
	})
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %v, want %v", what, got, wanted)
	}
}

func wantToTake(t *testing.T, what string, least, most time.Duration, call func()) {
	t.Helper()
	began := time.Now()
	call()
	if took := time.Since(began); took < least || took > most {
		t.Errorf("%s has taken %v, want %v to %v", what, took, least, most)
	}
}

// later starts a call, and gives it the time to reach the other node.
func later(call func()) (wait func()) {
	var running sync.WaitGroup
	running.Go(call)
	time.Sleep(20 * delay)
	return running.Wait
}

func TestNodesInTheirOwnDirectoriesAskOnceAndThenAreQuiet(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		for i := range 100 {
			a.write(delegation.Path(fmt.Sprint("/a/", i, "/f")))
			b.write(delegation.Path(fmt.Sprint("/b/", i, "/f")))
		}
		var before int
		a.edit(func() { before = a.messages })
		time.Sleep(time.Minute)
		a.edit(func() {
			want(t, "requests", a.site.requests, 2)
			want(t, "messages while idle", a.messages-before, 0)
			want(t, "paths sent", len(a.committed), 0)
		})
	})
}

func TestHandOverWaitsForACallAndThenLeasesAndSends(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		use := a.begin(toWrite("/f"))
		wait := later(func() { want(t, "the next version", b.write("/f"), 2) })
		time.Sleep(5 * time.Second) // Vice would give up on a node that is silent for so long
		waits := b.Waits()
		want(t, "b waits for the file", len(waits) == 1 && waits[0].Need == toWrite("/f"), true)
		a.change("/f")
		use.End()
		wait()
		a.edit(func() { want(t, "the steps", fmt.Sprint(a.steps), "[lease send]") })
	})
}

func TestHandOverWaitsForBusyPrograms(t *testing.T) {
	for activity, patience := range map[Activity]time.Duration{Locked: 0, Busy: BusyPatience, InTransaction: transactionPatience} {
		withTwoNodes(t, func(t *testing.T, a, b *node) {
			a.write("/f")
			a.edit(func() { a.activity = activity })
			wantToTake(t, fmt.Sprint("activity ", activity), patience, patience+patience/32+50*delay, func() { b.write("/f") })
		})
	}
}

func TestHandOverDoesNotWaitForATransactionThatWaitsForIt(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		a.write("/db")
		a.edit(func() { a.activity = InTransaction })
		b.begin(toLock("/db")).End()
		wait := later(func() { b.begin(delegation.Scope{Path: "/db", Rights: delegation.All}).End() })
		wantToTake(t, "the transaction's next lock", 0, 50*delay, func() { a.begin(toLock("/db")).End() })
		wait()
	})
}

func TestReleaseOrdersTheWritesBeforeIt(t *testing.T) {
	for name, meanwhile := range map[string]func(a, b *node){
		"alone": func(a, _ *node) { a.NoteRelease("/lock") },
		"before very many others": func(a, _ *node) {
			a.NoteRelease("/lock")
			for i := range 3 * a.released.most {
				a.NoteRelease(delegation.Path(fmt.Sprint("/a/", i)))
			}
		},
		"during another hand-over": func(a, b *node) {
			a.edit(func() { a.onScan = sync.OnceFunc(func() { a.NoteRelease("/lock") }) })
			b.write("/b/f")
		},
	} {
		t.Run(name, func(t *testing.T) {
			withTwoNodes(t, func(t *testing.T, a, b *node) {
				a.write("/a/data")
				meanwhile(a, b)
				defer b.begin(toLock("/lock")).End()
				want(t, "the data under the lock", b.read("/a/data"), 1)
			})
		})
	}
}

func TestRepeatedCallGoesBeforeARecall(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		a.begin(toWrite("/f")).Linger()
		wait := later(func() { want(t, "b's version", b.write("/f"), 2) })
		time.Sleep(lingerFor / 2)
		wantToTake(t, "the repeated call", 0, 0, func() { a.write("/f") })
		wait()
	})
}

func TestNoCallChangesWhatIsBeingSent(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		a.write("/to")
		a.edit(func() { a.sendTakes = 100 * delay })
		time.Sleep(time.Second)
		wait := later(func() { want(t, "b's version", b.write("/to"), 2) })
		a.begin(toWrite("/from")).Linger()
		use := a.begin(toWrite("/from"), toWrite("/to"))
		want(t, "a's version", a.change("/to"), 3)
		use.End()
		wait()
	})
}

func TestLeaseIsKnownWhereverItsFileIsMoved(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		file := tree.NewMint().Next()
		a.write("/a/f")
		b.write("/b/f")
		a.edit(func() { a.leased = append(a.leased, file) })
		a.write("/b/c/locked")
		use := a.begin(toLock("/a/moved"))
		defer use.End()
		want(t, "may be leased", use.MayBeLeased(file), true)
		use.NoteAlone(file)
		want(t, "may be leased after Vice has denied it", use.MayBeLeased(file), false)
	})
}

func TestSharedRightsLeaveAWriterItsOwn(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		a.write("/f")
		b.begin(delegation.Scope{Path: "/f", Rights: delegation.ShareLock}).End()
		want(t, "what the reader sees", b.read("/f"), 1)
		want(t, "a may write", a.Holds(toWrite("/f")), true)
		want(t, "a may lock", a.Holds(toLock("/f")), false)
	})
}

func TestIdleDelegationsAreReturned(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		for i := range 2 * delegation.MaxDelegations {
			for j, n := range []*node{a, b} {
				wantToTake(t, "a new name", 0, 100*delay, func() { n.write(delegation.Path(fmt.Sprint("/spool/", i, "-", j))) })
			}
		}
		want(t, "the first name's next version", b.write("/spool/0-0"), 2)
	})
}

func TestWeakNodeHoldsNothingAndNeverWaits(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		a.write("/f")
		a.edit(func() { a.isWeak = true })
		time.Sleep(2 * reviewEvery)
		wantToTake(t, "the other node's call", 0, 20*delay, func() { b.write("/f") })
		wantToTake(t, "the weak node's call", 0, 0, func() { want(t, "its use", a.begin(toWrite("/f")), nil) })
	})
}

func TestSilentLinkStallsOneCallOnEachSide(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		a.write("/a/f")
		b.write("/b/f")
		a.edit(func() { a.silentSince = time.Now() })
		wantToTake(t, "the first call", delegation.Silence, 2*time.Second, func() { a.write("/b/f") })
		wantToTake(t, "the next", 0, 0, func() { a.write("/b/g") })
		err := a.Bounded(t.Context(), func(context.Context) error { return nil })
		want(t, "work that needs Vice is refused", errors.Is(err, protocol.ErrUnavailable), true)
		wantToTake(t, "the other node's first call", delegation.Silence, 2*time.Second, func() { b.write("/a/f") })
		wantToTake(t, "its next", 0, 20*delay, func() { b.write("/a/g") })

		a.edit(func() { a.silentSince = time.Time{} })
		time.Sleep(time.Second)
		want(t, "a is connected again", a.IsConnected(), true)
		want(t, "a keeps what it has lost", a.Holds(toWrite("/a/f")), false)
	})
}

func TestInterruptedCallLeavesNothingInTheWay(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, a, b *node) {
		use := a.begin(toWrite("/f"))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := b.Begin(ctx, func() []delegation.Scope { return []delegation.Scope{toWrite("/f")} })
		want(t, "the error", err, context.DeadlineExceeded)
		use.End()
		time.Sleep(time.Second)
		wantToTake(t, "taking the file back", 0, 20*delay, func() { a.write("/f") })
	})
}

// wantAtRest checks that every use, request and recall has ended.
func (n *node) wantAtRest() {
	n.Holder.mu.Lock()
	defer n.Holder.mu.Unlock()
	want(n.t, "uses, requests and recalls", [...]int{len(n.uses), len(n.Holder.requests), len(n.recalls)}, [3]int{})
	want(n.t, "has an empty delegation", slices.ContainsFunc(n.held, func(d *held) bool { return len(d.Scopes) == 0 }), false)
}
