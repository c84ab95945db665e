package fusefs

import (
	"errors"
	"log/slog"
	"os"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/venus/internal/journal"
)

// The operations that matter outside go-fuse.
const (
	opForget      = 2
	opInterrupt   = 36
	opBatchForget = 42
)

// server reads requests into the journal, has go-fuse parse them and call the
// file system, and writes the replies. Each worker does all that in one slot.
type server struct {
	device   device
	journal  *journal.Journal
	protocol *fuse.ProtocolServer
	logger   *slog.Logger
	// onEnd is called when the connection has gone, perhaps more than once.
	onEnd func()

	workers sync.WaitGroup
	readers atomic.Int32
	stopped atomic.Bool

	mu    sync.Mutex
	slots map[uint64]*journal.Slot // by the call that is under way
}

var maxReaders = int32(min(max(runtime.GOMAXPROCS(0), 2), 8))

// start answers the requests in unanswered, and all that come.
func (s *server) start(unanswered []*journal.Slot) {
	for _, slot := range unanswered {
		s.workers.Go(func() {
			if s.answer(slot) {
				s.journal.FreeSlot(slot)
			}
		})
	}
	s.readers.Add(1)
	s.workers.Go(s.work)
}

// work reads and answers requests, until there are enough other readers. Whoever
// starts it has counted it as one.
func (s *server) work() {
	slot, err := s.journal.TakeSlot()
	for ; err != nil; slot, err = s.journal.TakeSlot() {
		if s.stopped.Load() {
			return
		}
		s.logger.Error("cannot take another request", "error", err)
		time.Sleep(time.Second)
	}
	for s.read(slot) {
		if s.readers.Add(-1) == 0 {
			s.readers.Add(1)
			s.workers.Go(s.work)
		}
		if !s.answer(slot) {
			return
		}
		if s.readers.Load() >= maxReaders {
			s.journal.FreeSlot(slot)
			return
		}
		s.readers.Add(1)
	}
}

func (s *server) read(slot *journal.Slot) bool {
	slot.Prepare()
	_, err := s.device.read(slot.Request())
	if err != nil && !s.stopped.Load() {
		if !errors.Is(err, unix.ENODEV) {
			s.logger.Error("cannot read from the kernel", "error", err)
		}
		s.onEnd()
	}
	return err == nil && !s.stopped.Load()
}

// answer deals with the request in slot. It reports false if that is left to the
// next process: stopping may have cut it short.
func (s *server) answer(slot *journal.Slot) bool {
	header := decode[fuse.InHeader](slot.Request())
	if header.Opcode != opInterrupt {
		s.setSlot(header.Unique, slot)
		defer s.setSlot(header.Unique, nil)
	}
	n, status := s.protocol.HandleRequest([][]byte{slot.Request()[:header.Length]}, [][]byte{slot.Reply()})
	reply := slot.Reply()[:n]
	if !status.Ok() {
		reply = encode(header.Unique, -int32(status))
	}
	if s.stopped.Load() {
		return false
	}
	if len(reply) > 0 {
		// ENOENT says that the request is over, or the connection.
		if _, err := unix.Write(int(s.device), reply); err != nil && !errors.Is(err, unix.ENOENT) && header.Opcode != opInterrupt {
			s.logger.Error("the kernel has refused a reply", "opcode", header.Opcode, "error", err)
		}
	}
	return true
}

func (s *server) setSlot(call uint64, slot *journal.Slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slot == nil {
		delete(s.slots, call)
	} else {
		s.slots[call] = slot
	}
}

// slotOf returns the slot of a call that is being answered.
func (s *server) slotOf(call uint64) *journal.Slot {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.slots[call]
}

// stop ends all answering, as a crash would, and has cancel end the calls that
// wait. It returns once no worker is left.
func (s *server) stop(cancel func()) {
	s.stopped.Store(true)
	cancel()
	done := make(chan struct{})
	go func() {
		s.workers.Wait()
		close(done)
	}()
	// A signal restarts a read, which then finds that it is not to wait. The
	// runtime sends itself this one all the time.
	_ = unix.SetNonblock(int(s.device), true) // the descriptor is open
	for {
		select {
		case <-done:
			return
		case <-time.After(5 * time.Millisecond):
		}
		threads, _ := os.ReadDir("/proc/self/task") // it is tried again
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil {
				_ = unix.Tgkill(os.Getpid(), id, unix.SIGURG) // it may have ended
			}
		}
	}
}
