package fusefs

import (
	"errors"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// spinFor is how long a reader keeps asking before it sleeps. A program's next
	// request mostly comes within that, and waking a thread costs more than answering.
	spinFor = 100 * time.Microsecond
	// longestRest is how many waits go without spinning after it has kept failing, as
	// it does when requests are rare or the program needs this very processor.
	longestRest = 64
	// crowd is how many requests in a row must have been waiting for there to be a backlog.
	crowd = 8
)

var errStopped = errors.New("the reader has been stopped")

// reader takes requests from a device. Only stop may be called concurrently.
type reader struct {
	device device
	// alarm is an eventfd that is readable after stop.
	alarm int

	rest, nextRest int
	waiting        int
}

func newReader(d device) (*reader, error) {
	if err := unix.SetNonblock(int(d), true); err != nil {
		return nil, err
	}
	alarm, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	return &reader{device: d, alarm: alarm}, err
}

// read waits for a request.
func (r *reader) read(into []byte) error {
	if _, err := r.device.read(into); !errors.Is(err, unix.EAGAIN) {
		r.waiting++
		return err
	}
	r.waiting = 0
	err := r.spin(into)
	for errors.Is(err, unix.EAGAIN) {
		if err = r.sleep(); err == nil {
			_, err = r.device.read(into)
		}
	}
	return err
}

// hasBacklog reports whether requests come faster than one worker answers them.
func (r *reader) hasBacklog() bool { return r.waiting >= crowd }

var maySpin = runtime.GOMAXPROCS(0) > 1

func (r *reader) spin(into []byte) error {
	if r.rest > 0 || !maySpin {
		r.rest--
		return unix.EAGAIN
	}
	for started := time.Now(); time.Since(started) < spinFor; {
		if _, err := r.device.read(into); !errors.Is(err, unix.EAGAIN) {
			r.nextRest = 0
			return err
		}
	}
	r.rest, r.nextRest = r.nextRest, min(2*r.nextRest+1, longestRest)
	return unix.EAGAIN
}

func (r *reader) sleep() error {
	both := []unix.PollFd{{Fd: int32(r.device), Events: unix.POLLIN}, {Fd: int32(r.alarm), Events: unix.POLLIN}}
	switch _, err := unix.Poll(both, -1); {
	case err != nil && !errors.Is(err, unix.EINTR):
		return err
	case both[1].Revents != 0:
		return errStopped
	default:
		return nil
	}
}

// stop ends every wait from now on.
func (r *reader) stop() { _, _ = unix.Write(r.alarm, bytesOf(new(uint64(1)))) } // an eventfd takes it

func (r *reader) close() { _ = unix.Close(r.alarm) } // there is nothing to flush
