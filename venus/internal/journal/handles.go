package journal

import (
	"sync/atomic"
	"syscall"
)

// MaxHandles is the most files that can be open in a mount.
const MaxHandles = 1 << 20

// Handle is an open file.
type Handle struct {
	// ID is the kernel's file handle, and 0 in an entry that is free. It tells the
	// entry, and differs from the IDs that the entry has had before.
	ID uint64
	// Call is the request that opened the file.
	Call uint64
	Node uint64
	// Backing is the kernel's number for the blob, or 0 without passthrough.
	Backing int32
	Flags   uint32
}

// AddHandle notes an open file, and returns the ID that it gives it.
func (j *Journal) AddHandle(h Handle) (uint64, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	index := j.head.handles
	switch last := len(j.freeHandles) - 1; {
	case last >= 0:
		index, j.freeHandles = j.freeHandles[last], j.freeHandles[:last]
	case index == MaxHandles:
		return 0, syscall.ENFILE
	default:
		j.head.handles++
	}
	// The ID comes last, so that a crash leaves the entry whole or free.
	h.ID = 0
	j.handles[index] = h
	id := 1<<63 | h.Call*MaxHandles | uint64(index)
	atomic.StoreUint64(&j.handles[index].ID, id)
	return id, nil
}

// Handle returns an open file, or the zero Handle.
func (j *Journal) Handle(id uint64) Handle {
	j.mu.Lock()
	defer j.mu.Unlock()
	if h := j.handles[id%MaxHandles]; h.ID == id {
		return h
	}
	return Handle{}
}

// RemoveHandle forgets an open file and returns it, unless that has been done.
func (j *Journal) RemoveHandle(id uint64) (h Handle, found bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	index := uint32(id % MaxHandles)
	if h = j.handles[index]; h.ID != id || id == 0 {
		return Handle{}, false
	}
	atomic.StoreUint64(&j.handles[index].ID, 0)
	j.freeHandles = append(j.freeHandles, index)
	return h, true
}

// Handles returns the open files.
func (j *Journal) Handles() (open []Handle) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, h := range j.handles[:j.head.handles] {
		if h.ID != 0 {
			open = append(open, h)
		}
	}
	return open
}
