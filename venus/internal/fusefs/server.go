package fusefs

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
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
	opRelease     = 18
	opFsync       = 20
	opFsyncDir    = 30
	opInterrupt   = 36
	opBatchForget = 42
)

const (
	// slowAfter is about how long a request can hold up the next.
	slowAfter = 2 * time.Millisecond
	// idleAfter is how many such times without a request end the watching.
	idleAfter = 25
)

// server reads requests into the journal, has go-fuse parse them and call the
// file system, and writes the replies. Each worker does all that in one slot.
//
// One worker is on duty: it reads, answers and reads again, so most requests wake
// no thread. It is relieved by a new one if its request waits, is slow, or has
// many behind it.
type server struct {
	reader   *reader
	journal  *journal.Journal
	protocol *fuse.ProtocolServer
	logger   *slog.Logger
	// onEnd is called when the connection has gone.
	onEnd func()
	// isOrdered reports whether later requests must wait for the release of a handle.
	isOrdered func(journal.Handle) bool

	releases releases

	workers sync.WaitGroup
	stopped atomic.Bool
	// onDuty is the slot of the worker on duty while that answers, and turns counts its requests.
	onDuty    atomic.Pointer[journal.Slot]
	turns     atomic.Uint64
	isWatched atomic.Bool

	mu    sync.Mutex
	slots map[uint64]*journal.Slot // by the call that is under way
}

// start answers the requests in unanswered, and all that come.
func (s *server) start(unanswered []*journal.Slot) {
	// Calls are numbered in the order in which the kernel queued them.
	slices.SortFunc(unanswered, func(a, b *journal.Slot) int {
		return cmp.Compare(decode[fuse.InHeader](a.Request()).Unique, decode[fuse.InHeader](b.Request()).Unique)
	})
	for _, slot := range unanswered {
		earlier := s.takeTurn(slot)
		s.workers.Go(func() {
			if s.answer(slot, earlier) {
				s.journal.FreeSlot(slot)
			}
		})
	}
	s.workers.Go(s.work)
}

// work is on duty until it is relieved.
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
		header := decode[fuse.InHeader](slot.Request())
		needsRelief := header.Opcode == opFsync || header.Opcode == opFsyncDir || s.reader.hasBacklog()
		earlier := s.takeTurn(slot)
		s.turns.Add(1)
		if s.onDuty.Store(slot); !s.isWatched.Swap(true) {
			s.workers.Go(s.watch)
		}
		if needsRelief {
			s.relieve(slot)
			slot.Shrink(int(header.Length))
		}
		if !s.answer(slot, earlier) {
			return
		}
		if !s.onDuty.CompareAndSwap(slot, nil) {
			s.journal.FreeSlot(slot)
			return
		}
	}
}

// relieve starts another worker if the one on duty is answering in slot.
func (s *server) relieve(slot *journal.Slot) {
	if slot != nil && s.onDuty.CompareAndSwap(slot, nil) {
		s.workers.Go(s.work)
	}
}

// watch relieves slow workers, for as long as requests come.
func (s *server) watch() {
	for idle := 0; !s.stopped.Load(); idle++ {
		turn := s.turns.Load()
		if time.Sleep(slowAfter); s.turns.Load() != turn {
			idle = 0
			continue
		}
		if s.relieve(s.onDuty.Load()); idle < idleAfter {
			continue
		}
		// A worker that has just gone on duty may still have found this one watching.
		if s.isWatched.Store(false); s.onDuty.Load() == nil || s.isWatched.Swap(true) {
			return
		}
	}
}

func (s *server) read(slot *journal.Slot) bool {
	slot.Prepare()
	err := s.reader.read(slot.Request())
	if err != nil && !s.stopped.Load() {
		if !errors.Is(err, unix.ENODEV) {
			s.logger.Error("cannot read from the kernel", "error", err)
		}
		s.onEnd()
	}
	return err == nil && !s.stopped.Load()
}

// takeTurn notes a request that has just been read, and returns the releases that it must wait for.
func (s *server) takeTurn(slot *journal.Slot) (earlier []chan struct{}) {
	earlier = s.releases.earlier()
	if header := decode[fuse.InHeader](slot.Request()); header.Opcode == opRelease {
		if s.isOrdered(s.journal.Handle(decode[fuse.ReleaseIn](slot.Request()).Fh)) {
			s.releases.begin(header.Unique)
		}
	}
	return earlier
}

// answer deals with the request in slot, after the earlier releases. It reports false if
// that is left to the next process: stopping may have cut it short.
func (s *server) answer(slot *journal.Slot, earlier []chan struct{}) bool {
	header := decode[fuse.InHeader](slot.Request())
	if header.Opcode == opRelease {
		defer s.releases.end(header.Unique) // in case the file system has panicked
	}
	for _, released := range earlier {
		<-released
	}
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
		if _, err := unix.Write(int(s.reader.device), reply); err != nil && !errors.Is(err, unix.ENOENT) && header.Opcode != opInterrupt {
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
	s.reader.stop()
	s.workers.Wait()
	s.reader.close()
}
