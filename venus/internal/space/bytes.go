package space

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// Reserve makes room for bytes more, for a program, and keeps it until release is
// called: by then a tenant must count what was used. While unsent data is draining
// it waits for that; with no room in sight it fails with ENOSPC.
func (s *Space) Reserve(ctx context.Context, bytes int64) (release func(), err error) {
	if bytes > s.limit {
		return nil, syscall.ENOSPC
	}
	for {
		changed := s.Changed.Next()
		draining := s.IsDraining()
		if release, err := s.TryReserve(bytes); !errors.Is(err, syscall.ENOSPC) || !draining {
			return release, err
		}
		for _, t := range s.all() {
			t.Urge()
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// TryReserve is Reserve that fails instead of waiting.
func (s *Space) TryReserve(bytes int64) (release func(), err error) {
	if reserved, err := s.reserveNow(bytes, priority.Top); err != nil || !reserved {
		return nil, cmp.Or(err, error(syscall.ENOSPC))
	}
	return func() { s.release(bytes) }, nil
}

// Trim evicts until the cache is within its size, or nothing more can go.
func (s *Space) Trim() error {
	_, err := s.reserveNow(0, priority.Top)
	return err
}

func (s *Space) release(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reserved -= bytes
}

// take reserves bytes, or says how many more must be freed.
func (s *Space) take(bytes int64) (short int64, hopeless bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, onDisk := s.report()
	if bytes == 0 {
		return -min(r.Limit-r.Used, onDisk), false // whoever has reserved has made room
	}
	if bytes <= r.Free {
		s.reserved, s.promised = s.reserved+bytes, onDisk-bytes
	}
	return bytes - r.Free, bytes > r.Room
}

func (s *Space) reserveNow(bytes int64, rank priority.Rank) (reserved bool, err error) {
	if short, _ := s.take(bytes); short <= 0 {
		return true, nil
	}
	s.evicting.Lock()
	defer s.evicting.Unlock()
	for {
		if err := s.emptyTrash(); err != nil {
			return false, err
		}
		short, hopeless := s.take(bytes)
		if short <= 0 || hopeless {
			return short <= 0, nil
		}
		scale := s.Scale()
		victim, below := s.lowest(scale, rank)
		if victim == nil {
			return false, nil
		}
		// Each eviction syncs the store, so free a little more than is needed.
		if err := victim.Evict(scale, short, min(s.limit/64, 64<<20), below); err != nil {
			return false, err
		}
	}
}

func (s *Space) emptyTrash() error {
	for _, t := range s.all() {
		if err := t.EmptyTrash(); err != nil {
			return err
		}
	}
	return nil
}

// lowest returns the tenant with the lowest copy below limit, and the rank below
// which it has the only ones.
func (s *Space) lowest(scale priority.Scale, limit priority.Rank) (victim Tenant, below priority.Rank) {
	lowest, below := limit, limit
	for _, t := range s.all() {
		switch rank, has := t.Lowest(scale); {
		case has && rank.IsBelow(lowest):
			victim, lowest, below = t, rank, lowest
		case has && rank.IsBelow(below):
			below = rank
		}
	}
	if victim != nil && below == lowest { // a tie, as among hoarded files that nobody has used
		below.Used++
	}
	return victim, below
}
