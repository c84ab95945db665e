package fusefs

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// stopSignals are those that mean that a program is not to wait any longer. The
// kernel sends an interrupt for any signal, and Go programs get some all the time.
const stopSignals = 1<<(syscall.SIGKILL-1) | 1<<(syscall.SIGINT-1) | 1<<(syscall.SIGTERM-1) | 1<<(syscall.SIGQUIT-1) | 1<<(syscall.SIGHUP-1)

// request is the context of one call from the kernel. It costs nothing until
// the call has to wait.
type request struct {
	context.Context
	interrupted <-chan struct{}
	thread      uint32
	// anySignal makes every interrupt end the call.
	anySignal bool

	once          sync.Once
	interruptible context.Context
	cancel        context.CancelFunc
}

// begin returns the context of a call. The handler must end it.
func (fs *fileSystem) begin(interrupted <-chan struct{}, header *fuse.InHeader) *request {
	return &request{Context: fs.ctx, interrupted: interrupted, thread: header.Pid}
}

func (r *request) end() {
	if r.cancel != nil {
		r.cancel()
	}
}

// waiting returns the real context, which it makes at the first need.
func (r *request) waiting() context.Context {
	r.once.Do(func() {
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
	for !r.anySignal && !isToldToStop(r.thread) {
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ended:
			return
		}
	}
	r.cancel()
}

// isToldToStop reports whether a thread has one of stopSignals pending. It
// cannot tell for a thread in another PID namespace.
func isToldToStop(thread uint32) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	for line := range strings.Lines(string(status)) {
		if name, mask, _ := strings.Cut(line, ":"); name == "SigPnd" || name == "ShdPnd" {
			if pending, _ := strconv.ParseUint(strings.TrimSpace(mask), 16, 64); pending&stopSignals != 0 {
				return true
			}
		}
	}
	return false
}
