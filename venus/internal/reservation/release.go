package reservation

import (
	"context"
	"errors"
	"maps"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// lookEvery is how often the node looks whether a claim's last pod has gone.
	lookEvery  = 200 * time.Millisecond
	retryAfter = time.Second
)

// Run gives up claims when they are wanted and no longer needed, until ctx ends. It costs nothing
// for a volume in which the node has never had a reservation.
func (m *Manager) Run(ctx context.Context) {
	for ctx.Err() == nil {
		changed := m.changed.Next()
		var retry <-chan time.Time
		if m.isHolder() {
			err := errors.Join(m.dropUnused(), m.config.Uplink.Use(ctx, m.serve))
			if err := m.NoteFailure(err); err != nil {
				m.config.Logger.Error("cannot note that this node has been preempted", "error", err)
			}
			changed, retry = nil, time.After(retryAfter)
		}
		select {
		case <-changed:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

// isHolder reports whether Vice may have reservations for this node. That goes for one that has
// given them all up too, since Vice can go back in time.
func (m *Manager) isHolder() bool {
	record := m.Record()
	return record.Node == m.config.Node && !record.IsPreempted
}

// serve works on one connection.
func (m *Manager) serve(ctx context.Context, vice protocol.Service) error {
	group, ctx := errgroup.WithContext(ctx)
	var hasNews atomic.Bool
	group.Go(func() error { return m.watch(ctx, vice, &hasNews) })
	group.Go(func() error {
		for {
			changed := m.changed.Next()
			if err := m.step(ctx, vice, hasNews.Swap(false)); err != nil {
				return err
			}
			var look <-chan time.Time
			if m.awaitsPods() {
				look = time.After(lookEvery)
			}
			select {
			case <-changed:
			case <-look:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	})
	return group.Wait()
}

// awaitsPods reports whether there is a claim to give up once its last pod has gone.
func (m *Manager) awaitsPods() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	for claim, isHeld := range m.record.Claims {
		if !isHeld || m.due[claim] {
			return true
		}
	}
	return false
}

// watch sets hasNews at once, and whenever a node has asked for a claim. Its callback covers no
// file, so Vice says little else.
func (m *Manager) watch(ctx context.Context, vice protocol.Service, hasNews *atomic.Bool) error {
	var (
		isFirst   = true
		handovers uint64
	)
	return vice.WatchFiles(ctx, m.config.Volume.ID(), m.config.Volume.Follower.Stamp(), nil, func(b protocol.Break) {
		if isFirst || b.Volume.Handovers != handovers {
			hasNews.Store(true)
			m.changed.Raise()
		}
		isFirst, handovers = false, b.Volume.Handovers
	})
}

func (m *Manager) step(ctx context.Context, vice protocol.Service, hasNews bool) error {
	if err := errors.Join(m.releaseDue(ctx), m.dropUnused()); err != nil {
		return err
	}
	m.mu.Lock()
	isConfirmed := m.confirmed == m.record.Sequence
	m.mu.Unlock()
	if isConfirmed && !hasNews {
		return nil
	}
	_, err := m.ask(ctx, vice, tree.ID{})
	return err
}

// dropUnused withdraws the requests that no pod waits for any more.
func (m *Manager) dropUnused() error {
	return m.update(func(r *Record) {
		for claim, isHeld := range r.Claims {
			if !isHeld && !m.due[claim] && m.isIdle(claim) {
				r.remove(claim)
			}
		}
	})
}

// releaseDue sends the log, and then gives up the claims that are due, unless a pod has started meanwhile.
// The record goes first: a node must never believe in a claim that Vice has given to another.
func (m *Manager) releaseDue(ctx context.Context) error {
	m.mu.Lock()
	starts, idle := m.starts, maps.Clone(m.due)
	maps.DeleteFunc(idle, func(claim string, isDue bool) bool { return !isDue || !m.isIdle(claim) })
	m.mu.Unlock()
	if len(idle) == 0 {
		return nil
	}
	if err := m.drain(ctx); err != nil {
		return err
	}
	return m.update(func(r *Record) {
		for claim := range idle {
			if m.starts == starts {
				r.remove(claim)
			}
		}
	})
}

// ReleaseAll gives up every claim, for a node that has sent its log and is about to forget the volume.
func (m *Manager) ReleaseAll(ctx context.Context) error {
	if !m.isHolder() {
		return nil
	}
	err := m.update(func(r *Record) {
		for claim := range r.Claims {
			r.remove(claim)
		}
	})
	if err != nil {
		return err
	}
	return m.config.Uplink.Do(ctx, func(ctx context.Context, vice protocol.Service) error {
		_, err := m.ask(ctx, vice, tree.ID{})
		return err
	})
}

// drain returns once Vice has every write made so far.
func (m *Manager) drain(ctx context.Context) error {
	end, err := m.config.Volume.Publish(ctx)
	if err != nil {
		return err
	}
	return m.config.Volume.Outbox.Drain(ctx, end)
}
