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
	if bytes > s.beyondGuarantee() {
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
	if reserved, err := s.reserveNow(bytes, Claim{Rank: priority.Top}); err != nil || !reserved {
		return nil, cmp.Or(err, error(syscall.ENOSPC))
	}
	return func() { s.release(bytes) }, nil
}

// Trim evicts until the cache is within its size, or nothing more can go. If others have
// filled the disk, it also gives them what can be fetched again now, provided that is enough.
func (s *Space) Trim() error {
	overSize := func() int64 {
		r := s.Report()
		return r.Used - r.Limit
	}
	if _, err := s.evict(Claim{Rank: priority.Top, takesAnyPart: true}, overSize); err != nil {
		return err
	}
	_, err := s.evict(Claim{Rank: priority.Top, sparesOffline: true}, func() int64 {
		s.mu.Lock()
		defer s.mu.Unlock()
		_, onDisk := s.report()
		return -onDisk
	})
	return err
}

func (s *Space) release(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reserved -= bytes
}

// take reserves bytes, or says how many more must be freed.
func (s *Space) take(bytes int64) (short int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, onDisk := s.report()
	if bytes <= r.Free {
		s.reserved, s.promised = s.reserved+bytes, onDisk-bytes
	}
	return bytes - r.Free
}

func (s *Space) reserveNow(bytes int64, claim Claim) (reserved bool, err error) {
	if bytes == 0 {
		return true, nil
	}
	return s.evict(claim, func() int64 { return s.take(bytes) })
}
