package sharing

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	shared    = unix.F_RDLCK
	exclusive = unix.F_WRLCK
	unlocked  = unix.F_UNLCK
)

// locking is one of the ways to lock a whole file.
type locking func(file *os.File, kind int16, waits bool) error

func (l locking) try(file *os.File, kind int16) error { return l(file, kind, false) }

func (l locking) wait(file *os.File, kind int16) error {
	for {
		if err := l(file, kind, true); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}

var flock locking = func(file *os.File, kind int16, waits bool) error {
	how := map[int16]int{shared: unix.LOCK_SH, exclusive: unix.LOCK_EX, unlocked: unix.LOCK_UN}[kind]
	if !waits {
		how |= unix.LOCK_NB
	}
	return unix.Flock(int(file.Fd()), how)
}

func fcntl(try, wait int) locking {
	return func(file *os.File, kind int16, waits bool) error {
		if waits {
			return unix.FcntlFlock(file.Fd(), wait, &unix.Flock_t{Type: kind})
		}
		return unix.FcntlFlock(file.Fd(), try, &unix.Flock_t{Type: kind})
	}
}

// eachLocking runs a test for each way to lock.
func eachLocking(t *testing.T, test func(t *testing.T, lock locking)) {
	t.Parallel()
	for name, lock := range map[string]locking{
		"flock": flock, "fcntl": fcntl(unix.F_SETLK, unix.F_SETLKW), "fcntl of an open file": fcntl(unix.F_OFD_SETLK, unix.F_OFD_SETLKW),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, lock)
		})
	}
}

// begin runs a call in the background. The function that it returns waits for the call.
func begin(t *testing.T, call func() error) (hasEnded func() bool, finish func()) {
	ended := make(chan error, 1)
	go func() { ended <- call() }()
	return func() bool { return len(ended) > 0 }, func() {
		t.Helper()
		select {
		case err := <-ended:
			rig.Check(t, err)
		case <-time.After(rig.Promised(2 * time.Second)):
			t.Fatal("the call is still waiting")
		}
	}
}

// wantWaitsFor checks that a call returns after release, and not before.
func wantWaitsFor(t *testing.T, call, release func() error) {
	t.Helper()
	wantWaitsThrough(t, 300*time.Millisecond, call, release)
}

func wantWaitsThrough(t *testing.T, period time.Duration, call, release func() error) {
	t.Helper()
	hasEnded, finish := begin(t, call)
	rig.Throughout(t, period, func() error {
		if hasEnded() {
			return errors.New("the call has not waited")
		}
		return nil
	})
	rig.Check(t, release())
	finish()
}

func TestLocksExcludeAcrossNodes(t *testing.T) {
	eachLocking(t, func(t *testing.T, lock locking) {
		a, b := rig.TwoNodes(t, rig.Files{"f": "0"})
		here, there := a.Open("f", os.O_RDWR), b.Open("f", os.O_RDWR)

		rig.Check(t, lock.try(here, exclusive))
		wantError(t, "exclusive beside exclusive", lock.try(there, exclusive), syscall.EAGAIN)
		wantError(t, "shared beside exclusive", lock.try(there, shared), syscall.EAGAIN)
		wantWaitsFor(t, func() error { return lock.wait(there, shared) }, func() error { return lock.try(here, unlocked) })

		wantError(t, "exclusive beside shared", lock.try(here, exclusive), syscall.EAGAIN)
		wantError(t, "shared beside shared", lock.try(here, shared), nil)
		rig.Check(t, lock.try(here, unlocked))
		wantWaitsFor(t, func() error { return lock.wait(here, exclusive) }, there.Close)
	})
}

func TestRangesExcludeOnlyWhereTheyOverlap(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "0"})
	here, there := a.Open("f", os.O_RDWR), b.Open("f", os.O_RDWR)
	lock := func(file *os.File, kind int16, start, length int64) error {
		return unix.FcntlFlock(file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: kind, Start: start, Len: length})
	}
	inTheWay := func(file *os.File, start, length int64) string {
		query := unix.Flock_t{Type: exclusive, Start: start, Len: length}
		rig.Check(t, unix.FcntlFlock(file.Fd(), unix.F_GETLK, &query))
		return fmt.Sprint(query.Type, query.Start, query.Len)
	}

	rig.Check(t, lock(here, exclusive, 0, 100))
	want(t, "the lock in the way", inTheWay(there, 50, 100), fmt.Sprint(exclusive, 0, 100))
	want(t, "a free range", inTheWay(there, 100, 100), fmt.Sprint(unlocked, 100, 100))
	wantError(t, "the next range", lock(there, exclusive, 100, 100), nil)
	wantError(t, "an overlapping range", lock(there, shared, 99, 1), syscall.EAGAIN)
	wantError(t, "the other node's range", lock(here, shared, 199, 10), syscall.EAGAIN)
	rig.Check(t, lock(here, unlocked, 40, 20))
	wantError(t, "a part that has been unlocked", lock(there, exclusive, 40, 20), nil)
	want(t, "the rest", inTheWay(there, 60, 10), fmt.Sprint(exclusive, 60, 40))
}

func TestLockIsHeldUntilItsProgramEnds(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "flock")
	a, b := rig.TwoNodes(t, rig.Files{"f": ""})
	holder := a.Background(`exec 7<f; flock 7; echo held; read never`)
	holder.AwaitOutput("held")
	waiter := b.Open("f", os.O_RDONLY)
	// A lock waits for longer than any other call would.
	wantWaitsThrough(t, 3*time.Second, func() error { return flock.wait(waiter, exclusive) }, func() error {
		holder.Kill()
		return nil
	})
}

func TestCounterUnderALock(t *testing.T) {
	const each = 30
	increment := func(file *os.File) error {
		text, err := io.ReadAll(io.NewSectionReader(file, 0, 100))
		count, parseErr := strconv.Atoi(string(text))
		_, writeErr := file.WriteAt([]byte(strconv.Itoa(count+1)), 0)
		return errors.Join(err, parseErr, writeErr)
	}
	// One counter is the locked file, and the other is opened under the lock.
	incrementBoth := func(n *rig.Node, lock locking) error {
		locked, err := os.OpenFile(n.Path("locked"), os.O_RDWR, 0)
		if err != nil {
			return err
		}
		defer locked.Close()
		if err := lock.wait(locked, exclusive); err != nil {
			return err
		}
		other, err := os.OpenFile(n.Path("d/other"), os.O_RDWR, 0)
		if err != nil {
			return err
		}
		return errors.Join(increment(locked), increment(other), other.Close())
	}
	eachLocking(t, func(t *testing.T, lock locking) {
		nodes := rig.NewSite(t).Nodes(3, rig.Files{"locked": "0", "d/other": "0"})
		errs := together(nodes, func(n *rig.Node) (err error) {
			for i := 0; i < each && err == nil; i++ {
				err = incrementBoth(n, lock)
			}
			return err
		})
		rig.Check(t, errors.Join(errs...))
		converge(t, nodes...)
		total := strconv.Itoa(each * len(nodes))
		nodes[0].WantTree(rig.Files{"locked": total, "d/other": total})
	})
}
