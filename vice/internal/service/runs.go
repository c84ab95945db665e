package service

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// runSource gives each leadership of this process a run. It stores nothing, so no copy of a disk shares one.
type runSource struct {
	mu    sync.Mutex
	id    uint64
	since time.Time
}

// run returns the run that this server's commits now belong to.
func (s *Service) run() uint64 {
	since := s.config.LeadsSince()
	s.runs.mu.Lock()
	defer s.runs.mu.Unlock()
	if s.runs.id == 0 || !since.Equal(s.runs.since) {
		var random [8]byte
		_, _ = rand.Read(random[:]) // never fails
		s.runs.id, s.runs.since = binary.BigEndian.Uint64(random[:])|1, since
	}
	return s.runs.id
}

// checkPosition refuses a caller that has seen a state which v has not been in, or a stamp,
// atLeast, which v has not reached. On a server that may lag, that is not final.
func checkPosition(ctx context.Context, v *volume.Volume, atLeast uint64) error {
	state := v.State()
	seen, _ := runs.Presented(ctx)
	if state.Stamp >= atLeast && v.HasBeenAt(seen) {
		return nil
	}
	return protocol.Errorf(protocol.ErrForked, "Vice has gone back in time: it lacks version %d of volume %q, which this node has seen",
		max(atLeast, seen.Stamp), state.Name)
}

// shownTo is shown with the runs that the caller has yet to hear of.
func shownTo(ctx context.Context, v *volume.Volume) protocol.Volume {
	state := shown(ctx, v.State())
	if seen, isPresented := runs.Presented(ctx); isPresented {
		state.Runs = v.RunsAfter(seen)
	}
	return state
}
