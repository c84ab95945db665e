// Package journal holds what Venus knows of a FUSE connection, in memory that
// outlives the process: the requests that it has read, and the open files.
//
// The memory is a file without a name, which the keeper holds beside the
// connection. So it lasts exactly as long as the kernel's own state, and using
// it takes no system call. Its layout is a format that later releases must read.
package journal

import (
	"errors"
	"fmt"
	"sync"
	"unsafe"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"
)

// The file is the head, then the handles, then as many slots as have been needed.
// Each part starts at a multiple of the largest page size.
const (
	version = 1

	headSize    = 64 << 10
	handlesSize = MaxHandles * int(unsafe.Sizeof(Handle{}))
	slotsStart  = headSize + handlesSize
)

type head struct {
	version uint32
	paused  uint32
	// handles counts the entries that have ever been used.
	handles     uint32
	mountLength uint32
	mount       [headSize - 16]byte
}

// Mount is what never changes about a mount.
type Mount struct {
	Dir string `cbor:"1,keyasint"`
	// Token ties the mount to the state of the cache that has served it.
	Token uint64 `cbor:"2,keyasint"`
	// Init is the kernel's first request.
	Init []byte `cbor:"3,keyasint"`
	// HasLocks is set if the kernel leaves locks to Venus.
	HasLocks bool `cbor:"4,keyasint"`
}

// Journal is safe for concurrent use, by one process at a time.
type Journal struct {
	Mount Mount

	fd      int
	memory  []byte
	head    *head
	handles *[MaxHandles]Handle

	mu          sync.Mutex
	freeHandles []uint32
	slots       []*Slot
}

// Create starts a journal.
func Create(mount Mount) (*Journal, error) {
	encoding, _ := cbor.EncOptions{String: cbor.StringToByteString}.EncMode() // the options are constant
	data, err := encoding.Marshal(mount)
	if err != nil {
		return nil, err
	}
	fd, err := unix.MemfdCreate("coda-journal", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot make a mount's journal: %w", err)
	}
	j := &Journal{Mount: mount, fd: fd}
	if err = unix.Ftruncate(fd, int64(slotsStart)); err == nil {
		err = j.mapFront()
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	j.head.version, j.head.mountLength = version, uint32(copy(j.head.mount[:], data))
	return j, nil
}

// Open takes over the journal of an earlier process, and on success its descriptor.
func Open(fd int) (*Journal, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return nil, err
	}
	if stat.Size < int64(slotsStart) {
		return nil, fmt.Errorf("a mount's journal has only %d bytes", stat.Size)
	}
	j := &Journal{fd: fd}
	if err := j.mapFront(); err != nil {
		return nil, err
	}
	if err := j.load(int(stat.Size)); err != nil {
		j.unmap()
		return nil, err
	}
	return j, nil
}

func (j *Journal) load(size int) error {
	switch {
	case j.head.version != version:
		return fmt.Errorf("a mount's journal has format %d, and this program reads format %d", j.head.version, version)
	case int(j.head.mountLength) > len(j.head.mount) || j.head.handles > MaxHandles:
		return errors.New("a mount's journal is damaged")
	}
	decoding, _ := cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode() // the options are constant
	if err := decoding.Unmarshal(j.head.mount[:j.head.mountLength], &j.Mount); err != nil {
		return fmt.Errorf("a mount's journal is damaged: %w", err)
	}
	for i, h := range j.handles[:j.head.handles] {
		if h.ID == 0 {
			j.freeHandles = append(j.freeHandles, uint32(i))
		}
	}
	for range (size - slotsStart) / slotSize {
		if err := j.mapSlot(); err != nil {
			return err
		}
	}
	return nil
}

func (j *Journal) mapPart(offset, size int) ([]byte, error) {
	memory, err := unix.Mmap(j.fd, int64(offset), size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("cannot map a mount's journal: %w", err)
	}
	return memory, nil
}

func (j *Journal) mapFront() (err error) {
	if j.memory, err = j.mapPart(0, slotsStart); err == nil {
		j.head, j.handles = (*head)(unsafe.Pointer(&j.memory[0])), (*[MaxHandles]Handle)(unsafe.Pointer(&j.memory[headSize]))
	}
	return err
}

// Descriptor returns what Open needs. It is valid until Close.
func (j *Journal) Descriptor() int { return j.fd }

// IsPaused returns what SetPaused was last given.
func (j *Journal) IsPaused() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.head != nil && j.head.paused != 0
}

// SetPaused notes whether the user has disconnected the volume. It may follow Close.
func (j *Journal) SetPaused(paused bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.head == nil {
		return
	}
	if j.head.paused = 0; paused {
		j.head.paused = 1
	}
}

func (j *Journal) unmap() {
	for _, s := range j.slots {
		_ = unix.Munmap(s.memory) // it is mapped
	}
	_ = unix.Munmap(j.memory)
	j.head, j.handles, j.slots = nil, nil, nil
}

// Close lets go of the journal, and leaves it as it is. No slot may be in use.
func (j *Journal) Close() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.unmap()
	_ = unix.Close(j.fd) // there is nothing to flush
}
