package fusefs

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/venus/internal/journal"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
)

// The kernel sends an interrupt for any signal, and Go programs get some all the
// time. A call that would have finished must not fail for that.
const (
	// stopSignals mean that a program is not to wait any longer.
	stopSignals = 1<<(syscall.SIGKILL-1) | 1<<(syscall.SIGINT-1) | 1<<(syscall.SIGTERM-1) | 1<<(syscall.SIGQUIT-1) | 1<<(syscall.SIGHUP-1)
	// idleSignals are those that programs get without meaning to, and that do nothing by default.
	idleSignals = 1<<(syscall.SIGURG-1) | 1<<(syscall.SIGCHLD-1) | 1<<(syscall.SIGWINCH-1) | 1<<(syscall.SIGCONT-1)
)

// request is the context of one call from the kernel. It costs nothing until
// the call has to wait.
type request struct {
	context.Context
	fs          *fileSystem
	header      *fuse.InHeader
	interrupted <-chan struct{}
	// anySignal makes every interrupt end the call.
	anySignal bool
	// endless is set once the call waits with no end in sight.
	endless atomic.Bool

	made          sync.Once
	interruptible context.Context
	cancel        context.CancelFunc
}

// begin returns the context of a call. The handler must end it.
func (fs *fileSystem) begin(interrupted <-chan struct{}, header *fuse.InHeader) *request {
	return &request{Context: fs.ctx, fs: fs, header: header, interrupted: interrupted}
}

func (r *request) slot() *journal.Slot { return r.fs.server.slotOf(r.header.Unique) }

// once returns the context for an update that must not take effect twice.
func (r *request) once() context.Context {
	return mountstate.WithCall(r, mountstate.Call{ID: r.header.Unique, Slot: r.slot().Index})
}

// HeedAnySignal has any signal that a program may have meant end the call.
func (r *request) HeedAnySignal() { r.endless.Store(true) }

func (r *request) end() {
	// From here on the slot may hold another call.
	r.made.Do(func() { r.interruptible = over })
	if r.cancel != nil {
		r.cancel()
	}
}

// over is the context of a call that has ended without waiting.
var over = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// waiting returns the real context, which it makes at the first need.
func (r *request) waiting() context.Context {
	r.made.Do(func() {
		r.fs.server.relieve(r.slot())
		r.slot().Shrink(int(r.header.Length))
		r.interruptible, r.cancel = context.WithCancel(r.Context)
		go r.watch(r.interruptible.Done())
	})
	return r.interruptible
}

func (r *request) Done() <-chan struct{} { return r.waiting().Done() }
func (r *request) Err() error            { return r.waiting().Err() }
func (r *request) Value(key any) any     { return r.waiting().Value(key) }

func (r *request) watch(ended <-chan struct{}) {
	select {
	case <-r.interrupted:
	case <-ended:
		return
	}
	for !r.anySignal && !r.isToldToStop() {
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ended:
			return
		}
	}
	r.cancel()
}

// isToldToStop reports whether a call that has been interrupted is to end.
func (r *request) isToldToStop() bool {
	pending, known := pendingSignals(r.header.Pid)
	return pending&stopSignals != 0 || (!known || pending&^idleSignals != 0) && r.endless.Load()
}

// pendingSignals returns the signals that a thread has yet to take. It cannot
// tell for a thread in another PID namespace.
func pendingSignals(thread uint32) (pending uint64, known bool) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	for line := range strings.Lines(string(status)) {
		if name, text, _ := strings.Cut(line, ":"); name == "SigPnd" || name == "ShdPnd" {
			mask, _ := strconv.ParseUint(strings.TrimSpace(text), 16, 64)
			pending |= mask
		}
	}
	return pending, err == nil
}
