package locker

import (
	"context"
	"errors"
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/holder"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	// A program that waits for another node's lock asks again at growing intervals.
	firstPoll = 2 * time.Millisecond
	lastPoll  = 250 * time.Millisecond
	// releaseLag is how long after its last close a lock may still be held. The kernel
	// returns from close before it tells Venus.
	releaseLag = 100 * time.Millisecond
	// kernelPatience is how long a program that does not want to wait for locks still waits for
	// the kernel to forget a file's old bytes.
	kernelPatience = 10 * time.Second
)

// blockedError is EAGAIN with the lock that is in the way.
type blockedError struct {
	Lock
	// isForeign is set if another node has it. The lock then has no owner.
	isForeign bool
	node      string
	path      delegation.Path
	// released, for a lock on this node, is closed when that may have gone. Without it a waiter polls.
	released <-chan struct{}
	// mayEndWithin is how long to go on trying even if the program does not want to wait.
	mayEndWithin time.Duration
}

func (*blockedError) Error() string { return "the file is locked" }
func (*blockedError) Unwrap() error { return syscall.EAGAIN }

// waiter is a program that waits for a lock.
type waiter struct {
	want    Lock
	blocker *blockedError
	since   time.Time
}

// attempt is one try at a lock.
type attempt struct {
	*Locker
	f     *file
	about sharing.File
	want  Lock
	// isTest is set if the program only asks whether it could have the lock.
	isTest bool
	// use is nil unless the node has the file's delegation.
	use *holder.Use
}

// Test returns a lock that is in the way of want, if any. One of another node has no Pid.
func (l *Locker) Test(ctx context.Context, want Lock) (blocker Lock, isBlocked bool, err error) {
	err = (&attempt{Locker: l, want: want, isTest: true}).run(ctx)
	if blocked, isBlocked := errors.AsType[*blockedError](err); isBlocked {
		return blocked.Lock, true, nil
	}
	return blocker, false, noLock(ctx, err)
}

// Lock takes a lock. If another is in the way it waits, or fails with EAGAIN. A strict lock
// fails with ENOLCK if there is no Vice to ask.
func (l *Locker) Lock(ctx context.Context, want Lock, wait bool) error {
	w := &waiter{want: want, since: time.Now()}
	defer l.edit(func() { delete(l.waiters, w) })
	for poll := firstPoll; ; poll = min(2*poll, lastPoll) {
		err := (&attempt{Locker: l, want: want}).run(ctx)
		blocked, isBlocked := errors.AsType[*blockedError](err)
		if !isBlocked || !wait && time.Since(w.since) >= blocked.mayEndWithin {
			return noLock(ctx, err)
		}
		if wait && l.wouldDeadlock(w, blocked) {
			return syscall.EDEADLK
		}
		if wait && want.Flock { // which converts a lock by first giving it up, so two cannot wait for each other
			l.Unlock(want.Node, func(held Lock) bool { return held.Flock && held.Owner == want.Owner }, want.Lock)(ctx)
		}
		var again <-chan time.Time
		if blocked.released == nil {
			again = time.After(poll/2 + rand.N(poll))
		}
		select {
		case <-blocked.released:
		case <-again:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// wouldDeadlock notes that w waits, and reports whether programs on this node would then wait
// for each other. As on a local disk, that is found out for fcntl locks alone.
func (l *Locker) wouldDeadlock(w *waiter, blocker *blockedError) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	w.blocker, l.waiters[w] = blocker, struct{}{}
	waitsFor := map[uint64]uint64{}
	for other := range l.waiters {
		if other.want.Flock || other.blocker.isForeign {
			continue
		}
		// What was in the way when it last tried may have gone since.
		if f := l.byNode[other.want.Node]; f != nil {
			if held, isBlocked := f.held.blocker(other.want); isBlocked {
				waitsFor[other.want.Owner] = held.Owner
			}
		}
	}
	owner := w.want.Owner
	for range len(waitsFor) {
		next, isWaiting := waitsFor[owner]
		if !isWaiting {
			break
		}
		if next == w.want.Owner {
			delete(l.waiters, w) // at once, so that only one program of the cycle is refused
			return true
		}
		owner = next
	}
	return false
}

// run grants or tests the lock, or fails with a blockedError.
func (a *attempt) run(ctx context.Context) (err error) {
	l, want := a.Locker, a.want
	if l.noteSetting() {
		if _, err := l.volume.Identify(ctx, want.Node); err != nil {
			return err
		}
	}
	if a.about = l.gate.File(want.Node); a.about.ID.IsZero() {
		return syscall.ESTALE
	}
	a.f = l.open(want.Node, a.about.ID)
	defer l.leave(a.f)
	if err := a.checkLocal(); err != nil {
		return err
	}
	rights := a.classify()
	defer a.discountWait(time.Now())
	if rights != 0 {
		if a.use, err = l.gate.EnterToLock(ctx, want.Node, rights); err != nil {
			return err
		}
	}
	defer a.use.End()
	a.f.turn.Lock()
	defer a.f.turn.Unlock()
	if err := a.checkLocal(); err != nil {
		return err
	}
	if a.isTest && a.needsLease() {
		return a.askForLease(ctx)
	} else if a.isTest {
		return nil
	}
	return a.grant(ctx)
}

// noteSetting reports whether the volume's locks are strict.
func (l *Locker) noteSetting() (isStrict bool) {
	isStrict = l.volume.Settings().Locks == protocol.ClusterLocks
	l.isStrict.Store(isStrict)
	return isStrict
}

func (a *attempt) held() (held table) {
	a.edit(func() { held = a.f.held })
	return held
}

func (a *attempt) checkLocal() error {
	released := a.f.released.Next()
	if blocker, isBlocked := a.held().blocker(a.want); isBlocked {
		return &blockedError{Lock: blocker, released: released}
	}
	return nil
}

// needsLease reports whether Vice must grant the lock.
func (a *attempt) needsLease() bool {
	var isLeased bool
	a.edit(func() { isLeased = a.f.isLeased() })
	return a.want.Reach.isAcrossNodes() && (a.isStrict.Load() || a.use != nil && (isLeased || a.use.MayBeLeased(a.about.ID)))
}

// grant gives a program its lock, with the files that it guards up to date.
func (a *attempt) grant(ctx context.Context) error {
	defer a.edit(func() { a.f.granting = nil })
	isDowngrade := a.held().weakenedBy(a.want)
	if isDowngrade {
		a.edit(func() { a.f.releases++ })
		a.gate.Holder.NoteRelease(a.about.Path)
	}
	if a.needsLease() {
		if err := a.askForLease(ctx); err != nil {
			return err
		}
	}
	if err := a.update(ctx); err != nil {
		return err
	}
	a.change(a.f, func() {
		a.f.held, a.f.lockedAt = a.f.held.with(a.want), time.Now()
		a.f.isBlocked, a.f.isCovered = false, false
	})
	a.save(a.f)
	if isDowngrade {
		a.f.released.Raise()
	}
	return nil
}

// update puts other nodes' versions into the files that a program will use under its lock.
func (a *attempt) update(ctx context.Context) error {
	if a.about.Database.Main != 0 {
		a.about = a.gate.File(a.want.Node)
		return a.updateDatabase(ctx)
	}
	if err := a.renew(ctx, a.gate.DueForLock(a.want.Node, len(a.held()) == 0)); err != nil {
		return err
	}
	return a.whenSettled(ctx, a.gate.SettleForLock(ctx))
}

// whenSettled ends an attempt if the kernel has not forgotten old bytes in time. The kernel may be
// held up by a call that waits for another node, which in turn waits for the attempt's delegation.
func (a *attempt) whenSettled(ctx context.Context, failure error) error {
	if failure == nil {
		return nil
	} else if ctx.Err() != nil {
		return ctx.Err()
	}
	return &blockedError{Lock: a.want, mayEndWithin: kernelPatience}
}

// renew fails only if the lock must. Without Vice a program works on the version that it has,
// and what it writes may be a conflict.
func (a *attempt) renew(ctx context.Context, nodes []volume.Node) error {
	if len(nodes) == 0 {
		return nil
	}
	return a.excuse(ctx, a.call(ctx, func(ctx context.Context, vice protocol.Service) error { return a.gate.Renew(ctx, vice, nodes...) }))
}

// excuse returns nil for the lack of Vice, unless locks are strict.
func (l *Locker) excuse(ctx context.Context, err error) error {
	if isOutOfReach(err) && !l.isStrict.Load() {
		return ctx.Err()
	}
	return err
}

func isOutOfReach(err error) bool {
	return errors.Is(err, protocol.ErrUnavailable) || errors.Is(err, protocol.ErrNoVolume) || errors.Is(err, upload.ErrHeldBack)
}

// noLock turns a failure to reach Vice into the errno for locks, unless a signal
// has cut the attempts short: the kernel may then start the call again.
func noLock(ctx context.Context, err error) error {
	if err == nil || errors.Is(err, syscall.EAGAIN) {
		return err
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if isOutOfReach(err) {
		return syscall.ENOLCK
	}
	return err
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
