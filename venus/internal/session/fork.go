package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/venus/internal/link"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// healPatience is how long a call that Vice has refused as forked waits for the node to get over that.
const healPatience = 2 * time.Second

// errHealing makes callers act as they do when Vice cannot be reached.
var errHealing = protocol.Errorf(protocol.ErrUnavailable, "Vice has gone back in time, and this node is sending it what it has lost")

// Present has every call present what position returns.
func (s *Session) Present(position func() runs.Position) { s.change(func() { s.position = position }) }

// heal gets the volume over a loss of commits at Vice.
func (s *Session) heal(ctx context.Context, v *volume.Volume) error {
	s.change(func() { s.current, s.isHealing = false, true })
	err := s.through(ctx, (*link.Link).Do, v.Resender.Heal)
	isOver := err == nil || errors.Is(err, protocol.ErrNoVolume)
	s.change(func() { s.isHealing = !isOver })
	if isOver {
		return err
	}
	return fmt.Errorf("Vice has gone back in time, and what it has lost cannot be sent yet: %w", err) //nolint:staticcheck // Vice is a name
}

// healed is through for callers that know nothing of forks. Run deals with those.
func (s *Session) healed(ctx context.Context, way func(*link.Link, context.Context, link.Call) error, call link.Call) error {
	var patience <-chan time.Time
	for {
		changed := s.changed.Next()
		err := s.through(ctx, way, call)
		if !errors.Is(err, protocol.ErrForked) {
			return err
		}
		s.mu.Lock()
		if s.current { // Run has yet to notice
			s.restart()
		}
		s.mu.Unlock()
		if patience == nil {
			patience = time.After(healPatience)
		}
		select {
		case <-changed:
		case <-patience:
			return errHealing
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
