package shift

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// A role is a byte of the roles file. Each plugin that has the role holds a shared lock on that
// byte, so a plugin that dies loses its roles at once. Plugins of different releases meet
// here, so a role never changes its number.
type role int64

const (
	// asking plugins want to take over.
	asking role = iota
	// staying plugins have been at work. They hand over when asked, and stay to take the work back.
	staying
	// proven is the plugin at work, once it has passed its trial.
	proven
)

// locks are one plugin's view of the lock files in a state directory.
type locks struct {
	// work is locked by the plugin at work.
	work *os.File
	// standby is locked by those that are asking. A plugin of release 0.1.0 knows no roles, and
	// ends when it has been told to stop and sees this lock.
	standby *os.File
	roles   *os.File
}

func openLocks(dir string) (*locks, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	l := new(locks)
	for name, file := range map[string]**os.File{"work.lock": &l.work, "standby.lock": &l.standby, "roles.lock": &l.roles} {
		var err error
		if *file, err = os.OpenFile(filepath.Join(dir, name), os.O_CREATE|os.O_RDWR, 0o600); err != nil {
			l.close()
			return nil, err
		}
	}
	return l, nil
}

func (l *locks) close() {
	// They hold no data, and closing a nil file does nothing.
	_, _, _ = l.roles.Close(), l.standby.Close(), l.work.Close()
}

// tryWork takes the work lock, unless another plugin has it.
func (l *locks) tryWork() (bool, error) {
	err := unix.Flock(int(l.work.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, err
}

func (l *locks) endWork() error {
	return errors.Join(l.drop(proven), unix.Flock(int(l.work.Fd()), unix.LOCK_UN))
}

func (l *locks) ask() error {
	return errors.Join(l.take(asking), unix.Flock(int(l.standby.Fd()), unix.LOCK_SH))
}

func (l *locks) endAsking() error {
	return errors.Join(l.drop(asking), unix.Flock(int(l.standby.Fd()), unix.LOCK_UN))
}

func (l *locks) take(r role) error {
	return unix.FcntlFlock(l.roles.Fd(), unix.F_OFD_SETLK, r.lock(unix.F_RDLCK))
}

func (l *locks) drop(r role) error {
	return unix.FcntlFlock(l.roles.Fd(), unix.F_OFD_SETLK, r.lock(unix.F_UNLCK))
}

// anotherIs reports whether some other plugin has a role. Asking takes no lock, so it disturbs nobody.
func (l *locks) anotherIs(r role) bool {
	probe := r.lock(unix.F_WRLCK)
	return unix.FcntlFlock(l.roles.Fd(), unix.F_OFD_GETLK, probe) == nil && probe.Type != unix.F_UNLCK
}

func (r role) lock(kind int16) *unix.Flock_t {
	return &unix.Flock_t{Type: kind, Start: int64(r), Len: 1}
}
