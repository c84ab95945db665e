package journal

import (
	"os"
	"slices"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// MaxPayload is the most data that a request or a reply can carry.
	MaxPayload = 1 << 20

	// A slot is a note and a request in its first half, and a reply in its second.
	halfSize = MaxPayload + 64<<10
	slotSize = 2 * halfSize
	noteSize = 64
	// warmSlots are enough for most of the time, and keep their memory.
	warmSlots = 16
)

// Slot is where the kernel puts a request. Since the read itself does that, there
// is no moment at which a crash could lose one. It has one user at a time.
type Slot struct {
	// Index tells the slots of a journal apart.
	Index int

	memory   []byte
	taken    bool
	resident bool
}

type note struct {
	call  uint64
	value int64
}

func (j *Journal) mapSlot() error {
	memory, err := j.mapPart(slotsStart+len(j.slots)*slotSize, slotSize)
	if err == nil {
		j.slots = append(j.slots, &Slot{Index: len(j.slots), memory: memory})
	}
	return err
}

// TakeSlot returns the first slot that is free.
func (j *Journal) TakeSlot() (*Slot, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	index := slices.IndexFunc(j.slots, func(s *Slot) bool { return !s.taken })
	if index < 0 {
		index = len(j.slots)
		if err := unix.Ftruncate(j.fd, int64(slotsStart+(index+1)*slotSize)); err != nil {
			return nil, err
		}
		if err := j.mapSlot(); err != nil {
			return nil, err
		}
	}
	j.slots[index].taken = true
	return j.slots[index], nil
}

// TakeUsedSlots takes every slot of a journal that has just been opened.
func (j *Journal) TakeUsedSlots() []*Slot {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, s := range j.slots {
		s.taken = true
	}
	return slices.Clone(j.slots)
}

// FreeSlot takes back a slot whose request has been answered.
func (j *Journal) FreeSlot(s *Slot) {
	s.release(0, slotSize)
	j.mu.Lock()
	defer j.mu.Unlock()
	s.taken = false
}

// Request returns the room for a request, which holds the last one.
func (s *Slot) Request() []byte { return s.memory[noteSize:halfSize] }

// Reply returns room for a reply.
func (s *Slot) Reply() []byte { return s.memory[halfSize:] }

// Prepare must come before a read into Request. The kernel takes no page fault
// for a process that is being killed, and would fail the request instead.
func (s *Slot) Prepare() {
	if s.resident {
		return
	}
	for i := 0; i < halfSize; i += os.Getpagesize() {
		s.memory[i] = 0
	}
	s.resident = true
}

// Shrink gives back the memory that a request of the given length does not use.
// It is for one that will wait, as thousands may.
func (s *Slot) Shrink(length int) {
	page := os.Getpagesize()
	s.release((noteSize+length+page-1)/page*page, halfSize)
}

func (s *Slot) release(from, to int) {
	if s.Index >= warmSlots && from < to {
		_ = unix.Madvise(s.memory[from:to], unix.MADV_REMOVE) // it only saves memory
		s.resident = false
	}
}

// Decide returns what decide does, or else what it did when call was tried before.
func (s *Slot) Decide(call uint64, decide func() (int64, error)) (int64, error) {
	n := (*note)(unsafe.Pointer(&s.memory[0]))
	if n.call == call {
		return n.value, nil
	}
	value, err := decide()
	if err == nil {
		n.value = value
		atomic.StoreUint64(&n.call, call)
	}
	return value, err
}
