package space

import (
	"errors"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// probeEvery is the least time between two tests of a quota.
const probeEvery = time.Second

// quota is a bound on the cache that statfs does not show. Only a write that it refuses does.
type quota struct {
	isKnown bool
	// used is what the cache held at that write.
	used     int64
	probedAt time.Time
}

// NoteFailure learns from an error of the cache's file system. After EDQUOT the disk counts
// as full, so the cache makes room for writes and leaves the store its margin.
func (s *Space) NoteFailure(err error) {
	if !errors.Is(err, syscall.EDQUOT) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	r, _ := s.report()
	s.disk.quota = quota{isKnown: true, used: r.Used}
}

// reviewQuota forgets a quota that has room again, since nothing else would tell.
func (s *Space) reviewQuota() {
	s.mu.Lock()
	known := s.disk.quota
	isDue := known.isKnown && time.Since(known.probedAt) >= probeEvery
	if isDue {
		s.disk.quota.probedAt = time.Now()
	}
	r, _ := s.report()
	s.mu.Unlock()
	if !isDue || !s.disk.canAllocate(max(known.used-r.Used, 0)+marginOf(known.used)) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.disk.quota = quota{}
}

// canAllocate tries to take bytes of the disk, and gives them back. Where that cannot be
// tried, it says yes, and the next write finds out.
func (d *disk) canAllocate(bytes int64) bool {
	file, err := os.OpenFile(d.dir, os.O_WRONLY|unix.O_TMPFILE, 0o600)
	if err == nil {
		err = errors.Join(unix.Fallocate(int(file.Fd()), 0, 0, bytes), file.Close())
	}
	return !errors.Is(err, syscall.EDQUOT)
}
