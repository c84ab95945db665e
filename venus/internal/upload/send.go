package upload

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
)

// Run drains the log, and goes on doing so until ctx ends or a call fails. Batches wait
// until checked is closed: if Vice has lost commits, its stamps mean other things.
func (o *Outbox) Run(ctx context.Context, vice protocol.Service, checked <-chan struct{}) error {
	var prefetching sync.WaitGroup
	defer prefetching.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := sender{Outbox: o, vice: vice, checked: checked, prefetch: func(work func(context.Context)) {
		prefetching.Go(func() { work(traffic.With(ctx, traffic.Hoard)) })
	}}
	for {
		failure := s.send(traffic.With(ctx, traffic.Log))
		err := o.Abandon()
		if err == nil && errors.Is(failure, protocol.ErrTooOld) {
			failure = o.awaitUpgrade(ctx, failure)
		}
		if err != nil || !errors.Is(failure, ErrCutAgain) {
			o.noteFailure()
			return errors.Join(failure, err)
		}
	}
}

// upgradePoll is how often a server that is too old is asked again.
const upgradePoll = 2 * time.Second

// awaitUpgrade pauses the log, and leaves the connection to those who read.
func (o *Outbox) awaitUpgrade(ctx context.Context, why error) error {
	o.meta.Lock()
	if o.tooOld == nil {
		o.config.Logger.Warn("the change log waits", "reason", why)
	}
	o.tooOld = why
	o.Wake()
	o.meta.Unlock()
	select {
	case <-time.After(upgradePoll):
		return ErrCutAgain
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (o *Outbox) noteFailure() {
	o.meta.Lock()
	defer o.meta.Unlock()
	o.failures.last = time.Now()
	if o.failures.first.IsZero() {
		o.failures.first = o.failures.last
	}
}

// forgetFailures needs the lock held.
func (o *Outbox) forgetFailures() { o.failures.first, o.failures.last = time.Time{}, time.Time{} }

// sender keeps epochs on their way over one connection.
type sender struct {
	*Outbox
	vice     protocol.Service
	checked  <-chan struct{}
	prefetch func(work func(context.Context))
	// committing lets one epoch commit at a time. It guards isStopped, which is set when a
	// commit has failed, so that no other follows it.
	committing sync.Mutex
	isStopped  bool
	// committed is closed once the latest epoch that others wait for has been committed.
	committed <-chan struct{}
	// turn is that of the latest shipment that others wait for.
	turn *content.Turn
}

// send returns at the first failure, once no upload or commit is under way.
func (s *sender) send(ctx context.Context) error {
	s.isStopped, s.committed, s.turn = false, s.checked, nil
	if e := s.Frozen(); e != nil {
		if err := s.commit(ctx, e, s.checked); err != nil {
			return err
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	slowed := s.slowed.Next()
	group.Go(func() error {
		if err := await(ctx, slowed); err != nil {
			return err
		}
		return ErrCutAgain
	})
	group.Go(func() error { return s.keepCutting(ctx, group) })
	return group.Wait()
}

func (s *sender) keepCutting(ctx context.Context, group *errgroup.Group) error {
	for pause := (gatherer{outbox: s.Outbox}); ; {
		changed := s.changed.Next()
		epochs, err := s.Cut(ctx)
		if err != nil {
			return err
		}
		for _, e := range epochs {
			s.start(ctx, group, e)
		}
		if len(epochs) > 0 {
			continue
		}
		if err := pause.wait(ctx, changed); err != nil {
			return err
		}
	}
}

// start uploads an epoch in its turn, and commits it after those before it.
func (s *sender) start(ctx context.Context, group *errgroup.Group, e *Epoch) {
	shipments, after, committed := shipmentsOf(e), s.committed, make(chan struct{})
	if !e.isBulk {
		s.committed = committed
		for _, next := range shipments {
			next.before, next.turn = s.turn, s.turn.Next()
			s.turn = next.turn
		}
	}
	group.Go(func() error {
		err := s.upload(ctx, s.vice, e, shipments)
		if err == nil {
			err = s.commit(ctx, e, after)
		}
		if err == nil {
			close(committed)
		}
		return err
	})
}

func (s *sender) commit(ctx context.Context, e *Epoch, after <-chan struct{}) error {
	if err := await(ctx, after); err != nil {
		return err
	}
	s.committing.Lock()
	defer s.committing.Unlock()
	if s.isStopped {
		return await(ctx, nil) // the failure is about to end ctx
	}
	uncached, err := s.Commit(ctx, s.vice, e)
	s.isStopped = err != nil
	if len(uncached) > 0 {
		// These files could be read before, so they should be if the link fails again.
		s.prefetch(func(ctx context.Context) {
			for _, id := range uncached {
				if err := s.config.Fetch(ctx, id); err != nil {
					s.config.Logger.Debug("cannot fetch a file whose copy has been kept aside", "error", err)
				}
			}
		})
	}
	return err
}

func await(ctx context.Context, event <-chan struct{}) error {
	select {
	case <-event:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
