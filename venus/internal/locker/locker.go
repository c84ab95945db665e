// Package locker makes flock and fcntl locks hold across nodes, with release
// consistency: taking a lock brings the node up to date, and giving it up first
// reintegrates.
//
// It settles locks among this node's programs itself, and holds what they have
// on each file as one lease at Vice.
package locker

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
	"github.com/kubecoda/kubecoda/venus/internal/signal"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	renewAfter = protocol.LeaseTime / 5
	checkEvery = 200 * time.Millisecond
	// A program that waits for another node's lock asks again at growing intervals.
	firstPoll = 2 * time.Millisecond
	lastPoll  = 250 * time.Millisecond
)

// Locker holds the locks on one volume. It is safe for concurrent use.
type Locker struct {
	uplink remote.Uplink
	mint   *tree.Mint
	logger *slog.Logger
	volume *volume.Volume

	released signal.Signal

	mu    sync.Mutex
	files map[tree.ID]*file
}

// file is the locks on one file. Its fields are changed with both its turn and
// the Locker's lock held, and may be read with either.
type file struct {
	id    tree.ID
	turn  sync.Mutex
	users int

	held table
	// granted is what Vice has last granted.
	granted table
	// asked is the last request that could change the lease.
	asked tree.ID
	// confirmed is when the last request that Vice granted was sent.
	confirmed time.Time
	// unsure is set while Vice may have other locks than held.
	unsure bool
	// lost is set once Vice has given the locks to others. Their owners cannot be told.
	lost bool
}

// New returns a Locker, which needs Bind before it is used.
func New(uplink remote.Uplink, logger *slog.Logger) *Locker {
	return &Locker{uplink: uplink, mint: tree.NewMint(), logger: logger, files: map[tree.ID]*file{}}
}

// IsFenced reports whether programs hold locks that may have expired.
func (l *Locker) IsFenced() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.files {
		if len(f.held) > 0 && (f.lost || time.Since(f.confirmed) >= protocol.LeaseTime) {
			return true
		}
	}
	return false
}

// with runs use in its turn on a file.
func (l *Locker) with(id tree.ID, use func(*file) error) error {
	l.mu.Lock()
	f := l.files[id]
	if f == nil {
		f = &file{id: id}
		l.files[id] = f
	}
	f.users++
	l.mu.Unlock()

	f.turn.Lock()
	defer f.turn.Unlock()
	defer l.edit(func() {
		if f.users--; f.users == 0 && len(f.held) == 0 && !f.unsure {
			delete(l.files, id)
		}
	})
	defer l.save(f)
	return use(f)
}

func (l *Locker) edit(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

// ask sends Vice the lease for locks. It outlasts a change of leader.
func (l *Locker) ask(ctx context.Context, f *file, locks table, test bool) (grant protocol.Grant, err error) {
	for giveUp := time.Now().Add(protocol.LeaseTime / 2); ; {
		sent := time.Now()
		err = l.uplink.Do(ctx, func(ctx context.Context, vice protocol.Service) (err error) {
			lease := protocol.Lease{File: f.id, Request: l.mint.Next(), Locks: locks.plain(), Holding: len(f.held) > 0, Test: test}
			if !test {
				l.edit(func() { f.unsure, f.asked = true, lease.Request })
				l.save(f)
			}
			grant, err = vice.Lease(ctx, l.volume.ID(), lease)
			return err
		})
		if err == nil && !test {
			l.note(f, locks, grant, sent)
		}
		if !l.isPassing(ctx, err) || time.Now().After(giveUp) {
			return grant, err
		}
	}
}

func (l *Locker) note(f *file, locks table, grant protocol.Grant, sent time.Time) {
	if grant.Expired {
		l.logger.Warn("a lock has expired; what its holder still writes will be a conflict")
	}
	l.edit(func() {
		f.lost = grant.Expired
		if f.unsure = grant.Blocker != nil && len(f.held) > 0; grant.Blocker == nil && !grant.Expired {
			f.granted, f.confirmed = locks, sent
		}
	})
}

// isPassing reports whether err is likely to be over soon, after a pause if so.
func (l *Locker) isPassing(ctx context.Context, err error) bool {
	return errors.Is(err, protocol.ErrUnavailable) && l.uplink.IsConnected() && pause(ctx, checkEvery/2, nil) == nil
}

func pause(ctx context.Context, d time.Duration, or <-chan struct{}) error {
	select {
	case <-time.After(d):
	case <-or:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// noLock turns a failure to reach Vice into the errno for locks, unless a signal
// has cut the attempts short: the kernel may then start the call again.
func noLock(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	if errors.Is(err, protocol.ErrUnavailable) || errors.Is(err, protocol.ErrNoVolume) || errors.Is(err, upload.ErrHeldBack) {
		return syscall.ENOLCK
	}
	return err
}

// Test returns a lock that is in the way of want, if any. One of another node has no Pid.
func (l *Locker) Test(ctx context.Context, node volume.Node, want Lock) (blocker Lock, blocked bool, err error) {
	id, err := l.volume.Identify(ctx, node)
	if err != nil {
		return blocker, false, noLock(ctx, err)
	}
	err = l.with(id, func(f *file) error {
		if blocker, blocked = f.held.blocker(want); blocked {
			return nil
		}
		grant, err := l.ask(ctx, f, table{want}, true)
		if blocked = grant.Blocker != nil; blocked {
			blocker.Lock = *grant.Blocker
		}
		return err
	})
	return blocker, blocked, noLock(ctx, err)
}

// Lock takes a lock. If another is in the way it waits, or fails with EAGAIN.
// With no Vice to ask it fails with ENOLCK.
func (l *Locker) Lock(ctx context.Context, node volume.Node, want Lock, wait bool) error {
	id, err := l.volume.Identify(ctx, node)
	if err != nil {
		return noLock(ctx, err)
	}
	for poll := firstPoll; ; poll = min(2*poll, lastPoll) {
		released := l.released.Next()
		err := l.with(id, func(f *file) error { return l.try(ctx, f, node, want) })
		if !errors.Is(err, syscall.EAGAIN) || !wait {
			return noLock(ctx, err)
		}
		if want.Flock { // which converts a lock by first giving it up, so two cannot wait for each other
			l.Unlock(ctx, func(held Lock) bool { return held.Flock && held.Owner == want.Owner }, want.Lock)
		}
		if err := pause(ctx, poll/2+rand.N(poll), released); err != nil {
			return err
		}
	}
}

func (l *Locker) try(ctx context.Context, f *file, node volume.Node, want Lock) error {
	if _, blocked := f.held.blocker(want); blocked {
		return syscall.EAGAIN
	}
	next := f.held.with(want)
	if f.lost || len(next) > protocol.MaxLocks {
		return syscall.ENOLCK
	}
	// Vice may still have locks that were given up offline, and a weaker lock gives one up too.
	if f.unsure || f.held.weakenedBy(want) {
		if err := l.commit(ctx, f); err != nil {
			return err
		}
	}
	grant, err := l.ask(ctx, f, next, false)
	switch {
	case err != nil:
		return err
	case grant.Expired:
		return syscall.ENOLCK
	case grant.Blocker != nil:
		return syscall.EAGAIN
	}
	l.edit(func() { f.unsure = true })
	err = l.renewing(ctx, f, func() error { return l.acquire(ctx, node, grant.Stamp) })
	if err == nil && time.Since(f.confirmed) >= protocol.LeaseTime && !l.renew(ctx, f) {
		err = syscall.ENOLCK
	}
	l.edit(func() {
		if f.unsure = err != nil; err == nil {
			f.held = next
		}
	})
	return err
}

func (l *Locker) acquire(ctx context.Context, node volume.Node, stamp uint64) error {
	for giveUp := time.Now().Add(protocol.LeaseTime / 2); ; {
		err := l.uplink.Do(ctx, func(ctx context.Context, vice protocol.Service) error {
			return l.volume.Acquire(ctx, vice, node, stamp)
		})
		if !l.isPassing(ctx, err) || time.Now().After(giveUp) {
			return err
		}
	}
}

// commit sends what was written under a file's locks, unless Vice has no room for it.
func (l *Locker) commit(ctx context.Context, f *file) error {
	if err := l.renewing(ctx, f, func() error { return l.volume.Commit(ctx) }); !errors.Is(err, upload.ErrHeldBack) {
		return err
	}
	return nil
}

// Unlock gives up the bytes of span in the locks that match. It cannot fail:
// what Vice cannot be told now, it is told when the log has drained.
func (l *Locker) Unlock(ctx context.Context, match func(Lock) bool, span protocol.Lock) {
	for _, id := range l.find(func(f *file) bool { return slices.ContainsFunc(f.held, match) }) {
		_ = l.with(id, func(f *file) error {
			l.edit(func() { f.held, f.unsure = f.held.without(match, span), true })
			return l.reconcile(ctx, f)
		})
		l.released.Raise()
	}
}

func (l *Locker) find(wanted func(*file) bool) (ids []tree.ID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, f := range l.files {
		if wanted(f) {
			ids = append(ids, id)
		}
	}
	return ids
}

// reconcile makes the lease at Vice what programs hold now, which renews it.
func (l *Locker) reconcile(ctx context.Context, f *file) error {
	if f.lost {
		l.edit(func() { f.lost, f.unsure = len(f.held) > 0, false })
		return nil
	}
	if f.unsure {
		if err := l.commit(ctx, f); err != nil {
			return err
		}
	}
	_, err := l.ask(ctx, f, f.held, false)
	return err
}
