// Package session joins a volume to a link. It runs the reintegrator whenever
// there is a connection, and is the volume's way to Vice for its misses.
package session

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/link"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
	"github.com/kubecoda/kubecoda/venus/internal/reintegrator"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	firstRetry = 50 * time.Millisecond
	lastRetry  = 2 * time.Second
	tickEvery  = 200 * time.Millisecond
)

var errPaused = protocol.Errorf(protocol.ErrUnavailable, "disconnected by command; `coda reconnect` undoes that")

// Session implements remote.Uplink.
type Session struct {
	logger  *slog.Logger
	ageing  time.Duration
	changed notify.Signal

	mu   sync.Mutex
	link *link.Link
	// online ends when the session is paused or gets another link.
	online    context.Context
	goOffline context.CancelFunc
	paused    bool
	// current is set once the volume has caught up on this connection.
	current bool
	// failure is why the reintegrator last stopped.
	failure error
	// isHealing is set from when Vice is found to have lost commits until the node has got over that.
	isHealing bool
	// position is what calls present, once the volume is open.
	position func() runs.Position
	// holder is what calls name, once the node has had a reservation.
	holder tree.ID
}

// New returns a session on l, where updates wait for ageing while it is weak. Run makes it work.
func New(l *link.Link, ageing time.Duration, logger *slog.Logger) *Session {
	s := &Session{link: l, ageing: ageing, logger: logger}
	s.online, s.goOffline = context.WithCancel(context.Background())
	return s
}

func (s *Session) change(edit func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit()
	s.changed.Raise()
}

// restart ends the calls under way. The caller holds s.mu.
func (s *Session) restart() {
	s.goOffline()
	s.online, s.goOffline = context.WithCancel(context.Background())
	s.current, s.failure = false, nil
}

// Link returns the link that the session uses.
func (s *Session) Link() *link.Link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.link
}

// SetLink moves the session to another link.
func (s *Session) SetLink(l *link.Link) {
	s.change(func() {
		if s.link != l {
			s.link = l
			s.restart()
		}
	})
}

// SetPaused disconnects the volume although there may be a link, or ends that.
func (s *Session) SetPaused(paused bool) {
	s.change(func() {
		if s.paused != paused {
			s.paused = paused
			s.restart()
		}
	})
	if !paused {
		s.Link().Poke()
	}
}

// SetHolder implements reservation.Uplink.
func (s *Session) SetHolder(holder tree.ID) {
	s.change(func() {
		if s.holder != holder {
			s.holder = holder
			s.restart()
		}
	})
}

// IsConnected implements remote.Uplink.
func (s *Session) IsConnected() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.paused && !s.isHealing && !errors.Is(s.failure, protocol.ErrNoVolume) && !errors.Is(s.failure, protocol.ErrDenied) && s.link.IsUp()
}

// IsLate implements remote.Uplink.
func (s *Session) IsLate() bool { return s.Link().IsLate() }

// Do implements remote.Uplink.
func (s *Session) Do(ctx context.Context, call link.Call) error {
	return s.healed(ctx, (*link.Link).Do, call)
}

// Use is Do for a call that lasts as long as its connection.
func (s *Session) Use(ctx context.Context, call link.Call) error {
	return s.healed(ctx, (*link.Link).Use, call)
}

// IsStrong implements holder.Uplink.
func (s *Session) IsStrong() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current && !s.paused && s.link.IsUp() && !s.link.Estimate().IsWeak
}

// Changed implements holder.Uplink.
func (s *Session) Changed() <-chan struct{} { return s.changed.Next() }

// Poke implements holder.Uplink.
func (s *Session) Poke() { s.Link().Poke() }

// HasAnswered implements holder.Uplink.
func (s *Session) HasAnswered(since time.Time) bool { return s.Link().HasAnswered(since) }

func (s *Session) through(ctx context.Context, way func(*link.Link, context.Context, link.Call) error, call link.Call) error {
	for {
		s.mu.Lock()
		l, online, paused, position, holder := s.link, s.online, s.paused, s.position, s.holder
		s.mu.Unlock()
		if paused {
			return errPaused
		}
		callCtx, cancel := context.WithCancel(protocol.WithHolder(ctx, holder))
		if position != nil {
			callCtx = runs.Present(callCtx, position)
		}
		stop := context.AfterFunc(online, cancel)
		err := way(l, callCtx, call)
		stop()
		cancel()
		if err == nil || online.Err() == nil || ctx.Err() != nil {
			return err
		}
	}
}

// Run keeps v in step with Vice, and does its housekeeping, until ctx ends.
func (s *Session) Run(ctx context.Context, v *volume.Volume) {
	s.suit(time.Now(), v)
	v.Outbox.SendNow() // what the last run has left has waited
	var ticking sync.WaitGroup
	defer ticking.Wait()
	ticking.Go(func() { s.tick(ctx, v) })
	ticking.Go(func() { s.watchAVSG(ctx, v) })

	for delay := firstRetry; ctx.Err() == nil; delay = min(2*delay, lastRetry) {
		started := time.Now()
		err := s.work(ctx, v)
		if time.Since(started) > lastRetry || errors.Is(err, protocol.ErrUnavailable) && s.Link().LastProgress().After(started) {
			delay = firstRetry
		}
		s.report(ctx, err)
		s.awaitChance(ctx, delay/2+rand.N(delay))
	}
}

// work runs the reintegrator until it fails. If Vice has lost commits, it first heals that.
func (s *Session) work(ctx context.Context, v *volume.Volume) error {
	reintegrate := func(ctx context.Context, vice protocol.Service) error {
		if v.Resender.IsHealing() {
			return protocol.ErrForked
		}
		s.change(func() { s.isHealing = false })
		return reintegrator.Run(ctx, v, vice, func() { s.change(func() { s.current, s.failure = true, nil }) })
	}
	err := s.through(ctx, (*link.Link).Use, reintegrate)
	if !errors.Is(err, protocol.ErrForked) {
		return err
	}
	if err := s.heal(ctx, v); err != nil {
		return err
	}
	return s.through(ctx, (*link.Link).Use, reintegrate)
}

// watchAVSG has the stamp checked anew whenever a member comes or goes.
func (s *Session) watchAVSG(ctx context.Context, v *volume.Volume) {
	var known []link.Member
	for {
		changed, linkChanged := s.changed.Next(), s.Link().Changed.Next()
		avsg := s.Link().Status().AVSG
		if len(known) > 0 && !slices.EqualFunc(known, avsg, func(a, b link.Member) bool { return a.Server == b.Server }) {
			v.Follower.Suspect()
		}
		known = avsg
		select {
		case <-changed:
		case <-linkChanged:
		case <-ctx.Done():
			return
		}
	}
}

func (s *Session) report(ctx context.Context, err error) {
	s.change(func() {
		isNews := s.failure == nil || s.failure.Error() != err.Error()
		if isNews && ctx.Err() == nil && !errors.Is(err, protocol.ErrUnavailable) {
			s.logger.Warn("cannot reintegrate", "error", err)
		}
		s.failure = err
		// A member without a quorum still serves this node.
		s.current = s.current && s.link.IsUp() && errors.Is(err, protocol.ErrUnavailable)
	})
}

// awaitChance waits for a connection, or for delay if there is one already.
func (s *Session) awaitChance(ctx context.Context, delay time.Duration) {
	var retry <-chan time.Time
	if s.isOnline() {
		retry = time.After(delay)
	}
	for {
		changed, linkChanged := s.changed.Next(), s.Link().Changed.Next()
		if retry == nil && s.isOnline() {
			return
		}
		select {
		case <-changed:
			retry = nil
		case <-linkChanged:
		case <-retry:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (s *Session) isOnline() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.paused && s.link.IsUp()
}

func (s *Session) tick(ctx context.Context, v *volume.Volume) {
	ticker := time.NewTicker(tickEvery)
	defer ticker.Stop()
	for last := ""; ; {
		select {
		case now := <-ticker.C:
			s.suit(now, v)
			if err := v.Tick(now); err != nil && err.Error() != last {
				last = err.Error()
				s.logger.Error("housekeeping failed", "error", err)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (s *Session) suit(now time.Time, v *volume.Volume) {
	if link := s.Link().Estimate(); link.IsWeak {
		v.Outbox.SetLinkRate(now, link.Up, s.ageing)
	} else {
		v.Outbox.SetLinkRate(now, link.Up, 0)
	}
}

// Security returns how the volume's connections are protected.
func (s *Session) Security() rpc.Security { return s.Link().Security() }

// State says whether the volume is in step with Vice, and what stands in the
// way of that or of reintegration.
func (s *Session) State() (connected bool, obstacle error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.paused {
		return false, errPaused
	}
	if failure := s.link.Status().Failure; failure != nil {
		return false, failure
	}
	if s.isHealing && (s.failure == nil || errors.Is(s.failure, protocol.ErrUnavailable)) {
		return false, errHealing
	}
	if errors.Is(s.failure, errPaused) || !s.current && s.failure == nil {
		return false, protocol.Errorf(protocol.ErrUnavailable, "catching up with Vice")
	}
	return s.current, s.failure
}

// AwaitVerdict returns once it is known whether the volume can connect, or ctx ends. It reports whether that is known.
func (s *Session) AwaitVerdict(ctx context.Context) bool {
	for {
		changed := s.changed.Next()
		s.mu.Lock()
		known := s.current || s.failure != nil && !errors.Is(s.failure, errPaused)
		s.mu.Unlock()
		if known {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

// Sync returns once Vice has every write made so far, and programs see every
// commit made before. It outlasts outages, until ctx ends.
func (s *Session) Sync(ctx context.Context, v *volume.Volume) error {
	s.Link().Poke()
	end, err := v.Publish(ctx)
	if err != nil {
		return err
	}
	// Earlier commits are learnt while the log drains, and afterwards only if that fails.
	checking, stop := context.WithCancel(ctx)
	checked := make(chan error, 1)
	go func() { checked <- s.Do(checking, v.Follower.Check) }()
	if err = v.Outbox.Drain(ctx, end); err != nil {
		stop()
	}
	isChecked := <-checked == nil
	if stop(); err != nil {
		return err
	}
	for delay := firstRetry; ; delay = min(2*delay, lastRetry) {
		err := s.Do(ctx, func(ctx context.Context, vice protocol.Service) error {
			if err := v.Follower.Confirm(ctx, vice); err != nil {
				return err
			}
			if isChecked {
				return v.Follower.Show(ctx)
			}
			return v.Follower.CatchUp(ctx, vice)
		})
		if err == nil {
			err = v.Fetcher.FetchHeldBack(ctx)
		}
		if !errors.Is(err, protocol.ErrUnavailable) || ctx.Err() != nil {
			if err == nil {
				s.change(func() { s.current, s.failure = true, nil })
			}
			return err
		}
		s.awaitChance(ctx, delay)
	}
}
