package locker

import (
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	renewAfter = protocol.LeaseTime / 5
	checkEvery = 200 * time.Millisecond
)

// lease is what Vice has of the locks on a file.
type lease struct {
	// granted is what Vice has last granted.
	granted []protocol.Lock
	// granting is a lock that a program is about to get, and that the lease must already have.
	granting *Lock
	// asked is the last request that could change the lease.
	asked tree.ID
	// stamp covers all that the earlier holders of granted have written.
	stamp uint64
	// confirmed is when the last request that Vice granted was sent.
	confirmed time.Time
	// unsure is set while Vice may have other locks than granted.
	unsure bool
	// lost is set once Vice has given strict locks to others. Their owners cannot be told.
	lost bool
	// releases counts the exclusive locks that programs have given up. Vice has all that was
	// written under the first sentReleases of them.
	releases, sentReleases uint64
	// reviewAt is when Run is to try again after a failure.
	reviewAt time.Time
	// isRenewing and isReviewing are set while Run does either.
	isRenewing, isReviewing bool
}

func (l *lease) isLeased() bool { return len(l.granted) > 0 || l.unsure }

// wanted returns the locks that a lease should have.
func (f *file) wanted() []protocol.Lock {
	if f.granting != nil {
		return f.held.with(*f.granting).leased()
	}
	return f.held.leased()
}

// isBehind reports whether there is a lease, and it is not what programs hold.
func (f *file) isBehind() bool { return f.isLeased() && f.needsReconciling() }

// needsReconciling reports whether Vice does not know exactly what programs hold.
func (f *file) needsReconciling() bool { return f.unsure || !slices.Equal(f.granted, f.wanted()) }

// bounded runs work that needs Vice for as long as a program should wait for it.
func (l *Locker) bounded(ctx context.Context, work func(context.Context) error) error {
	persist := func(ctx context.Context) error {
		for giveUp := time.Now().Add(protocol.LeaseTime / 2); ; {
			err := work(ctx)
			// A change of leader passes.
			if !errors.Is(err, protocol.ErrUnavailable) || !l.uplink.IsConnected() || time.Now().After(giveUp) || pause(ctx, checkEvery/4) != nil {
				return err
			}
		}
	}
	if l.isStrict.Load() || ctx.Value(inBackground{}) != nil {
		return persist(ctx)
	}
	return l.gate.Holder.Bounded(ctx, persist)
}

// inBackground marks the context of work that no program waits for.
type inBackground struct{}

func (l *Locker) call(ctx context.Context, work func(context.Context, protocol.Service) error) error {
	return l.bounded(ctx, func(ctx context.Context) error { return l.uplink.Do(ctx, work) })
}

// errUnsent says that a lease would give up a lock before Vice has what was written under it.
var errUnsent = errors.New("changes under a lock are unsent")

// ask sends Vice the lease that programs want or, to renew it, the one that it has.
func (l *Locker) ask(ctx context.Context, f *file, isRenewal bool) (grant protocol.Grant, err error) {
	err = l.call(ctx, func(ctx context.Context, vice protocol.Service) (err error) {
		select {
		case f.asking <- struct{}{}:
			defer func() { <-f.asking }()
		case <-ctx.Done():
			return ctx.Err()
		}
		sent := time.Now()
		request, wasUnsure, err := l.beginRequest(f, isRenewal)
		if err != nil {
			return err
		}
		l.save(f)
		if grant, err = vice.Lease(ctx, l.volume.ID(), request); err != nil {
			return err
		}
		l.edit(func() {
			switch {
			case grant.Expired:
				l.logger.Warn("a lock has expired; what its holder still writes will be a conflict")
				f.granted, f.unsure, f.lost = nil, false, true
			case grant.Blocker != nil && isRenewal: // another node has taken the locks during an outage
				f.granted, f.unsure = nil, true
			case grant.Blocker != nil:
				f.unsure = wasUnsure
			default:
				f.granted, f.stamp, f.unsure, f.confirmed = request.Locks, grant.Stamp, false, sent
			}
		})
		l.save(f)
		return nil
	})
	return grant, err
}

func (l *Locker) beginRequest(f *file, isRenewal bool) (request protocol.Lease, wasUnsure bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	request = protocol.Lease{File: f.id, Request: l.mint.Next(), Node: l.node, Locks: f.granted}
	request.Holding = l.isStrict.Load() && len(f.held.leased()) > 0
	switch {
	case isRenewal:
	case f.hasUnsentReleases():
		return request, false, errUnsent
	default:
		request.Locks, f.sentReleases = f.wanted(), f.releases
	}
	wasUnsure, f.unsure, f.asked = f.unsure, true, request.Request
	return request, wasUnsure, nil
}

// hasUnsentReleases is false without a lease, as the recall of the delegation then sends the changes.
func (f *file) hasUnsentReleases() bool { return f.isLeased() && f.sentReleases < f.releases }

// reconcile makes the lease what programs hold now. Before it gives up an exclusive lock it
// sends what was written under that, unless Vice has no room for it.
func (l *Locker) reconcile(ctx context.Context, f *file) (protocol.Grant, error) {
	for {
		var (
			releases  uint64
			hasUnsent bool
			nodes     []volume.Node
		)
		l.edit(func() { releases, hasUnsent, nodes = f.releases, f.hasUnsentReleases(), f.nodes })
		if hasUnsent {
			// Programs often empty and rewrite the file that they have locked, and keep it open.
			sendsDrafts := func(_ *cache.Cache, node volume.Node) bool { return l.isStrict.Load() || slices.Contains(nodes, node) }
			err := l.bounded(ctx, func(ctx context.Context) error { return l.gate.Commit(ctx, sendsDrafts) })
			if err != nil && !errors.Is(err, upload.ErrHeldBack) {
				return protocol.Grant{}, err
			}
			l.edit(func() { f.sentReleases = max(f.sentReleases, releases) })
		}
		if grant, err := l.ask(ctx, f, false); !errors.Is(err, errUnsent) {
			return grant, err
		}
	}
}

// askForLease has Vice grant the lock of an attempt, or only test it, and catches up with its last holder.
func (a *attempt) askForLease(ctx context.Context) error {
	var (
		grant protocol.Grant
		err   error
	)
	if a.isTest {
		err = a.call(ctx, func(ctx context.Context, vice protocol.Service) (err error) {
			grant, err = vice.Lease(ctx, a.volume.ID(), protocol.Lease{File: a.about.ID, Request: a.mint.Next(), Node: a.node, Locks: table{a.want}.leased(), Test: true})
			return err
		})
	} else {
		grant, err = a.extendLease(ctx)
	}
	switch {
	case errors.Is(err, protocol.ErrNoSpace): // the file has as many locks as Vice keeps
		err = syscall.ENOLCK
	case err != nil:
	case grant.Blocker != nil:
		blocked := &blockedError{Lock: Lock{Lock: *grant.Blocker}, isForeign: true, node: grant.Holder, path: a.about.Path}
		if a.about.Database.Main == 0 { // SQLite unlocks before it closes
			blocked.mayEndWithin = releaseLag
		}
		err = blocked
		a.edit(func() { a.f.isBlocked = !a.isTest })
		a.use.EndTurn()
	case grant.Expired:
		err = syscall.ENOLCK
	case !a.isTest:
		err = a.call(ctx, func(ctx context.Context, vice protocol.Service) error {
			return a.gate.CatchUpWith(ctx, vice, grant.Stamp)
		})
	}
	if err == nil && !a.isTest && grant.IsAlone && a.use != nil {
		a.use.NoteAlone(a.about.ID)
	}
	return a.excuse(ctx, err)
}

// extendLease adds the attempt's lock to the lease. It stays there while the file has the attempt's turn.
func (a *attempt) extendLease(ctx context.Context) (grant protocol.Grant, err error) {
	var isLost, isGranted bool
	a.edit(func() {
		f := a.f
		f.lost = f.lost && len(f.held.leased()) > 0
		f.granting = &a.want
		isLost, isGranted = f.lost, !f.isBehind() && f.isLeased() && time.Since(f.confirmed) < 2*renewAfter
		grant.Stamp = f.stamp
	})
	switch {
	case isLost:
		return grant, syscall.ENOLCK
	case isGranted: // for another program here, or for an attempt that ended before it had caught up
		return grant, nil
	}
	return a.reconcile(ctx, a.f)
}

// Lease implements sharing.Locks.
func (l *Locker) Lease(ctx context.Context, node volume.Node) (err error) {
	for _, f := range l.find(func(f *file) bool { return f == l.byNode[node] && f.needsReconciling() }) {
		l.follow(f, node)
		_, err = l.reconcile(ctx, f)
		l.leave(f)
	}
	return err
}

// LeaseAll has Vice keep just the locks that programs hold, for a Venus that stops.
func (l *Locker) LeaseAll(ctx context.Context) {
	var err error
	for _, f := range l.find((*file).needsReconciling) {
		if err == nil {
			_, err = l.reconcile(ctx, f)
		}
		l.leave(f)
	}
	if err != nil {
		l.logger.Warn("cannot tell Vice which locks programs hold", "error", err)
	}
}

// Run renews leases, and has Vice know of the locks that were taken or given up without it, until ctx ends.
func (l *Locker) Run(ctx context.Context) {
	var working sync.WaitGroup
	defer working.Wait()
	ctx = context.WithValue(ctx, inBackground{}, true)
	// Any of them may have to wait for the log, so none holds up another.
	start := func(isDue func(*file) bool, isBusy func(*file) *bool, work func(*file)) {
		for _, f := range l.find(func(f *file) bool { return !*isBusy(f) && isDue(f) }) {
			l.edit(func() { *isBusy(f) = true })
			working.Go(func() {
				work(f)
				l.edit(func() { *isBusy(f) = false })
				l.leave(f)
			})
		}
	}
	for pause(ctx, checkEvery) == nil {
		if l.noteSetting(); !l.uplink.IsConnected() {
			continue
		}
		start((*file).isDueForRenewal, func(f *file) *bool { return &f.isRenewing }, func(f *file) { _, _ = l.ask(ctx, f, true) }) // it is tried again
		isSharing, changes := l.gate.Holder.IsConnected(), l.gate.Changes()
		isDueForReview := func(f *file) bool {
			mayLackDelegation := isSharing && (!f.isCovered || f.coveredAt != changes)
			return f.mayBeReviewed() && (f.isLeased() || l.isStrict.Load() || mayLackDelegation)
		}
		start(isDueForReview, func(f *file) *bool { return &f.isReviewing }, func(f *file) { l.review(ctx, f) })
	}
}

func (f *file) isDueForRenewal() bool {
	return len(f.granted) > 0 && time.Since(f.confirmed) > renewAfter
}

func (f *file) mayBeReviewed() bool {
	return f.users == 0 && !f.lost && time.Now().After(f.reviewAt) && f.needsReconciling()
}

// review gets a delegation or a lease for a file's locks, and takes from its lease those that programs have given up.
func (l *Locker) review(ctx context.Context, f *file) {
	var (
		held     table
		isLeased bool
	)
	changes := l.gate.Changes()
	l.edit(func() { held, isLeased = f.held, f.isLeased() })
	if len(held.leased()) > 0 && !l.isStrict.Load() {
		use, _ := l.gate.EnterToLock(ctx, held[0].Node, held.rights()) // it fails only if ctx has ended
		defer use.End()
		if !isLeased && (use == nil || !use.MayBeLeased(l.follow(f, held[0].Node))) {
			l.edit(func() { f.isCovered, f.coveredAt = use != nil && slices.Equal(f.held, held), changes })
			return
		}
	}
	if grant, err := l.reconcile(ctx, f); err != nil || grant.Blocker != nil {
		l.edit(func() { f.reviewAt = time.Now().Add(time.Second) })
	}
}

// follow gives f, which has no lease, the ID that a conflict has given its file, and returns that.
func (l *Locker) follow(f *file, node volume.Node) tree.ID {
	id := l.gate.File(node).ID
	l.mu.Lock()
	defer l.mu.Unlock()
	if !id.IsZero() && l.files[id] == nil && !f.isLeased() {
		l.store(f.id, row{})
		delete(l.files, f.id)
		f.id, l.files[id] = id, f
		l.store(id, f.row())
	}
	return f.id
}
