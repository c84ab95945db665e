package locker

import (
	"context"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// Run renews leases, and releases those that were given up offline, until ctx ends.
func (l *Locker) Run(ctx context.Context) {
	var asking sync.WaitGroup
	defer asking.Wait()
	for pause(ctx, checkEvery, nil) == nil {
		if !l.uplink.IsConnected() {
			continue
		}
		// Any of them may have to wait for the log, so none holds up another.
		for _, id := range l.find((*file).isDue) {
			asking.Go(func() { _ = l.with(id, func(f *file) error { return l.reconcile(ctx, f) }) }) // it is tried again
		}
	}
}

func (f *file) isDue() bool {
	return f.users == 0 && !f.lost && (f.unsure || time.Since(f.confirmed) > renewAfter)
}

// renewing keeps a file's lease while work, which has its turn and may take any time, runs.
func (l *Locker) renewing(ctx context.Context, f *file, work func() error) error {
	ctx, stop := context.WithCancel(ctx)
	var renewals sync.WaitGroup
	defer renewals.Wait()
	defer stop()
	renewals.Go(func() {
		for wait := renewAfter - time.Since(f.confirmed); len(f.granted) > 0 && pause(ctx, wait, nil) == nil; wait = renewAfter {
			l.renew(ctx, f)
		}
	})
	return work()
}

// renew reports whether Vice still grants what it has last granted.
func (l *Locker) renew(ctx context.Context, f *file) bool {
	var grant protocol.Grant
	sent, lease := time.Now(), protocol.Lease{File: f.id, Request: l.mint.Next(), Locks: f.granted.plain(), Holding: true}
	l.edit(func() { f.asked = lease.Request })
	l.save(f)
	err := l.uplink.Do(ctx, func(ctx context.Context, vice protocol.Service) (err error) {
		grant, err = vice.Lease(ctx, l.volume.ID(), lease)
		return err
	})
	isGranted := err == nil && grant.Blocker == nil && !grant.Expired
	if isGranted {
		l.edit(func() { f.confirmed = sent })
	}
	return isGranted
}
