// Package extents remembers which bytes of a file are there.
package extents

import (
	"iter"
	"sync"

	"github.com/tidwall/btree"
)

// Set is a set of offsets. Its memory grows with its gaps, not with its size. The
// zero Set is empty. It is safe for concurrent use.
type Set struct {
	mu sync.Mutex
	// starts holds the start of each run by its end. No two runs touch.
	starts btree.Map[int64, int64]
}

// Add adds length offsets from start on.
func (s *Set) Add(start, length int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	end := start + length
	for {
		otherStart, otherEnd, found := s.firstReaching(start)
		if !found || otherStart > end {
			break
		}
		s.starts.Delete(otherEnd)
		start, end = min(start, otherStart), max(end, otherEnd)
	}
	s.starts.Set(end, start)
}

// Has reports whether offset is in the set.
func (s *Set) Has(offset int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	start, _, found := s.firstReaching(offset + 1)
	return found && start <= offset
}

// firstReaching returns the first run that ends at offset or later.
func (s *Set) firstReaching(offset int64) (start, end int64, found bool) {
	s.starts.Ascend(offset, func(runEnd, runStart int64) bool {
		start, end, found = runStart, runEnd, true
		return false
	})
	return start, end, found
}

// From yields the start and the end of each run, cut so that none starts before offset.
// The set must not be changed meanwhile.
func (s *Set) From(offset int64) iter.Seq2[int64, int64] {
	return func(yield func(start, end int64) bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.starts.Ascend(offset+1, func(end, start int64) bool { return yield(max(start, offset), end) })
	}
}

// Gaps yields the start and the end of each run of offsets from one up to another that the
// set lacks. The set must not be changed meanwhile.
func (s *Set) Gaps(from, to int64) iter.Seq2[int64, int64] {
	return func(yield func(start, end int64) bool) {
		next := from
		for start, end := range s.From(from) {
			if start >= to {
				break
			}
			if start > next && !yield(next, start) {
				return
			}
			next = end
		}
		if next < to {
			yield(next, to)
		}
	}
}
