package holder

import (
	"context"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

const (
	watchEvery = 50 * time.Millisecond
	// pokeAfter is the quiet after which the servers are probed, to tell a dead link from a slow answer.
	pokeAfter = delegation.SignEvery + 2*watchEvery
	// electionPatience bounds the wait for a leader while the other members answer.
	electionPatience = 6 * time.Second
)

// errSilent ends work that has waited for a silent link.
var errSilent = protocol.Errorf(protocol.ErrUnavailable, "Vice has stopped answering")

// silence records that Vice does not answer. Once one call has waited to find that out, no other waits.
type silence struct {
	// since is when the link was found silent, or zero.
	since time.Time
	// isNotLending is set if the link works but Vice lends nothing, as when it has no leader. The
	// next message clears it.
	isNotLending bool
	// heard is when the last message came, and poked when the servers were last probed.
	heard, poked time.Time
}

// isSilent needs h.mu held.
func (h *Holder) isSilent() bool {
	s := &h.silence
	if !s.since.IsZero() && h.config.Uplink.HasAnswered(s.since) {
		s.since = time.Time{}
	}
	return !s.since.IsZero() || s.isNotLending
}

// checkSilence finds out whether Vice has fallen silent during a wait, and reports that.
func (h *Holder) checkSilence(waitBegan time.Time) (isSilent bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s, now := &h.silence, time.Now()
	if h.isSilent() {
		return true
	}
	quiet := min(now.Sub(waitBegan), now.Sub(s.heard))
	if quiet >= pokeAfter && now.Sub(s.poked) >= pokeAfter {
		s.poked = now
		h.config.Uplink.Poke()
	}
	isUnanswered := func(r *request) bool { return r.grant == nil && now.Sub(r.since) >= electionPatience }
	switch {
	case quiet >= delegation.Silence && !h.config.Uplink.HasAnswered(now.Add(-delegation.Silence)):
		s.since = now
	case quiet >= electionPatience && slices.ContainsFunc(h.requests, isUnanswered):
		s.isNotLending = true
	default:
		return false
	}
	h.config.Logger.Warn("Vice does not answer, so calls go on without delegations")
	h.changed.Raise()
	return true
}

// Bounded runs work, which a program waits for, for as long as Vice answers and the link is
// strong. It fails with ErrUnavailable after that.
func (h *Holder) Bounded(ctx context.Context, work func(context.Context) error) error {
	if !h.IsConnected() {
		return errSilent
	}
	bounded, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		began := time.Now()
		for pause(bounded, watchEvery, nil) == nil {
			if h.checkSilence(began) || !h.IsConnected() {
				cancel(errSilent)
			}
		}
	}()
	err := work(bounded)
	if err != nil && ctx.Err() == nil && bounded.Err() != nil {
		return context.Cause(bounded)
	}
	return err
}

// pause waits for a time or an event, and fails if ctx has ended.
func pause(ctx context.Context, d time.Duration, or <-chan struct{}) error {
	select {
	case <-time.After(d):
	case <-or:
	case <-ctx.Done():
	}
	return ctx.Err()
}
