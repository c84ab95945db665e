package blob

import (
	"errors"
	"io"
	"os"
	"sync"
)

const snapshotBlock = 4096

// Snapshot reads a blob as it was at one moment, provided that Preserve
// precedes every change from then on. It takes room only for what is changed.
// It is safe for concurrent use.
type Snapshot struct {
	dir  Dir
	file *File
	size int64

	mu sync.RWMutex
	// spool holds the blocks in kept, at their own offsets.
	spool  *os.File
	kept   map[int64]bool
	failed error
}

// Snapshot starts a snapshot of a blob. No change may be under way.
func (d Dir) Snapshot(number uint64) (*Snapshot, error) {
	file, err := d.Open(number)
	if err != nil {
		return nil, err
	}
	state, err := file.State()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &Snapshot{dir: d, file: file, size: state.Size, kept: map[int64]bool{}}, nil
}

// Bytes returns the room that the snapshot takes.
func (s *Snapshot) Bytes() int64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return int64(len(s.kept)) * snapshotBlock
}

// Preserve keeps the bytes from one offset up to another, and returns the room that
// this takes. If it cannot, reads fail from then on: the change must not suffer.
func (s *Snapshot) Preserve(from, to int64) (bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := len(s.kept)
	for block := from - from%snapshotBlock; block < min(to, s.size) && s.failed == nil; block += snapshotBlock {
		if !s.kept[block] {
			s.failed = s.keep(block)
		}
	}
	return int64(len(s.kept)-before) * snapshotBlock
}

func (s *Snapshot) keep(block int64) (err error) {
	if s.spool == nil {
		if s.spool, err = s.dir.Spool(); err != nil {
			return err
		}
	}
	data := make([]byte, min(snapshotBlock, s.size-block))
	if _, err := s.file.ReadAt(data, block); err != nil {
		return err
	}
	s.kept[block] = true
	_, err = s.spool.WriteAt(data, block)
	return err
}

// Spoil makes reads fail with err, for a change is coming without Preserve.
func (s *Snapshot) Spoil(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failed = err
}

// ReadAt implements io.ReaderAt.
func (s *Snapshot) ReadAt(p []byte, offset int64) (n int, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	end := min(offset+int64(len(p)), s.size)
	for at := offset; at < end && err == nil && s.failed == nil; {
		// Read a run of blocks that are all in the same place.
		next := at - at%snapshotBlock
		isKept, source := s.kept[next], s.file.File
		for next < end && s.kept[next] == isKept {
			next += snapshotBlock
		}
		if next = min(next, end); isKept {
			source = s.spool
		}
		if _, err = source.ReadAt(p[at-offset:next-offset], at); err == nil {
			at, n = next, int(next-offset)
		}
	}
	switch {
	case s.failed != nil:
		return 0, s.failed
	case errors.Is(err, io.EOF):
		return n, io.ErrUnexpectedEOF
	case err == nil && n < len(p):
		return n, io.EOF
	}
	return n, err
}

// Close gives the snapshot's room back.
func (s *Snapshot) Close() error {
	s.Spoil(os.ErrClosed)
	if s.spool == nil {
		return s.file.Close()
	}
	return errors.Join(s.file.Close(), s.spool.Close())
}
