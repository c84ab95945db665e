package locker

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

func wantError(t *testing.T, what string, err, wanted error) {
	t.Helper()
	if !errors.Is(err, wanted) {
		t.Errorf("%s: got %v, want %v", what, err, wanted)
	}
}

func wantGranted(t *testing.T, outcome <-chan error) {
	t.Helper()
	select {
	case err := <-outcome:
		check(t, err)
	case <-time.After(time.Minute):
		t.Fatal("the program is still waiting for its lock")
	}
}

func (n *node) wantLease(wanted ...Lock) {
	n.t.Helper()
	lease := n.vice.lease.Load()
	if lease == nil || !slices.EqualFunc(lease.Locks, wanted, func(got protocol.Lock, want Lock) bool { return got == want.Lock }) {
		n.t.Errorf("the lease is %+v, want %+v", lease, wanted)
	}
}

func TestASignalDuringAFailoverIsNotALackOfLocks(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	wantError(t, "without Vice", noLock(ctx, protocol.ErrUnavailable), syscall.ENOLCK)
	interrupt()
	wantError(t, "after a signal", noLock(ctx, protocol.ErrUnavailable), context.Canceled)
}

func TestProgramThatClosesACycleOfWaitsIsRefused(t *testing.T) {
	a, _ := twoNodes(t)
	for owner := range uint64(3) {
		check(t, a.try(a.exclusive(owner, owner, owner)))
	}
	first, second := a.waitFor(a.exclusive(0, 1, 1)), a.waitFor(a.exclusive(1, 2, 2))
	bystander := a.waitFor(a.exclusive(3, 0, 0))
	wantError(t, "the last of the cycle", a.Lock(t.Context(), a.exclusive(2, 0, 0), true), syscall.EDEADLK)
	wantError(t, "the same without waiting", a.try(a.exclusive(2, 0, 0)), syscall.EAGAIN)

	a.unlock(a.exclusive(2, 0, 2))
	wantGranted(t, second)
	a.unlock(a.exclusive(1, 0, 2))
	wantGranted(t, first)
	a.unlock(a.exclusive(0, 0, 2))
	wantGranted(t, bystander)
}

func TestTwoProgramsCanUpgradeTheirFlocks(t *testing.T) {
	a, _ := twoNodes(t)
	flock := func(lock Lock) Lock {
		lock.Flock = true
		return lock
	}
	check(t, errors.Join(a.try(flock(a.shared(1, 0, WholeFile.End))), a.try(flock(a.shared(2, 0, WholeFile.End)))))
	outcomes := make(chan error, 2)
	for _, owner := range []uint64{1, 2} {
		go func() {
			want := flock(a.exclusive(owner, 0, WholeFile.End))
			err := a.Lock(t.Context(), want, true)
			a.unlock(want)
			outcomes <- err
		}()
	}
	wantGranted(t, outcomes)
	wantGranted(t, outcomes)
}

func TestDowngradeWakesAReader(t *testing.T) {
	a, _ := twoNodes(t)
	check(t, a.try(a.exclusive(1, 0, 9)))
	reader := a.waitFor(a.shared(2, 0, 9))
	check(t, a.try(a.shared(1, 0, 9)))
	wantGranted(t, reader)
}

func TestLeaseHasJustWhatProgramsHold(t *testing.T) {
	a, b := twoNodes(t)
	check(t, errors.Join(a.try(a.exclusive(1, 0, 99)), a.try(a.shared(1, 200, 299)), a.try(a.shared(2, 200, 299))))
	if lease := a.vice.lease.Load(); lease != nil {
		t.Errorf("a node that is alone has asked for %+v", lease)
	}
	wantError(t, "the other node's lock", b.try(b.shared(1, 50, 50)), syscall.EAGAIN)
	a.wantLease(a.shared(0, 200, 299), a.exclusive(0, 0, 99))

	a.unlock(a.exclusive(1, 40, 299))
	a.wantLease(a.shared(0, 200, 299), a.exclusive(0, 0, 39))
	check(t, b.try(b.shared(1, 50, 50)))
	b.wantLease(b.shared(0, 50, 50))

	a.unlock(a.exclusive(1, 0, 299))
	a.unlock(a.exclusive(2, 0, 299))
	a.wantLease()
	if len(a.files)+len(a.byNode) > 0 {
		t.Errorf("the node still has %v and %v", a.files, a.byNode)
	}
}

func TestNextHolderCatchesUpWhateverItHasTriedBefore(t *testing.T) {
	for name, before := range map[string]func(*testing.T, *node, Lock){
		"nothing": func(*testing.T, *node, Lock) {},
		"a test of the lock": func(t *testing.T, b *node, want Lock) {
			_, _, err := b.Test(t.Context(), want)
			check(t, err)
		},
		"an attempt that a signal has ended": func(t *testing.T, b *node, want Lock) {
			ctx, interrupt := context.WithCancel(t.Context())
			defer interrupt()
			b.vice.onChanges.Store(&interrupt)
			wantError(t, "the attempt", b.Lock(ctx, want, true), context.Canceled)
		},
	} {
		t.Run(name, func(t *testing.T) {
			a, b := twoNodes(t)
			held, want := a.exclusive(1, 0, 9), b.exclusive(1, 0, 9)
			check(t, a.try(held))
			wantError(t, "the other node's lock", b.try(want), syscall.EAGAIN)
			a.write("new")
			a.unlock(held)
			before(t, b, want)
			check(t, b.try(want))
			if got := b.read(); got != "new" {
				t.Errorf("under the lock the file has %q", got)
			}
		})
	}
}
