// Package shift lets one plugin work on a node while its successor stands by, so
// that an upgrade waits for no image to be pulled and no pod to start.
package shift

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
	"k8s.io/apimachinery/pkg/util/wait"
)

// The plugin at work locks the first file, and those that stand by share the second.
const (
	workFile    = "work.lock"
	standbyFile = "standby.lock"

	pollInterval = 50 * time.Millisecond
)

// Shift is the right to use a state directory.
type Shift struct{ work, standby *os.File }

// Begin waits until no other plugin uses dir, or until ctx ends.
func Begin(ctx context.Context, dir string, log *slog.Logger) (_ *Shift, err error) {
	s := new(Shift)
	defer func() {
		if err != nil {
			s.End()
		}
	}()
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	if s.work, err = os.OpenFile(filepath.Join(dir, workFile), os.O_CREATE|os.O_RDWR, 0o600); err != nil {
		return nil, err
	}
	if s.standby, err = os.OpenFile(filepath.Join(dir, standbyFile), os.O_CREATE|os.O_RDWR, 0o600); err != nil {
		return nil, err
	}
	if locked, err := tryLock(s.work, unix.LOCK_EX); locked || err != nil {
		return s, err
	}
	if err := lock(ctx, s.standby, unix.LOCK_SH); err != nil {
		return nil, err
	}
	log.Info("Standing by until the plugin that runs on this node has ended", "stateDir", dir)
	if err := lock(ctx, s.work, unix.LOCK_EX); err != nil {
		return nil, err
	}
	_, err = tryLock(s.standby, unix.LOCK_UN)
	return s, err
}

// AwaitRelief returns when a successor stands by, when isIdle says that nobody
// would miss this plugin, or after patience.
func (s *Shift) AwaitRelief(patience time.Duration, isIdle func() bool) {
	// Whatever ends the wait, the plugin goes on to stop.
	_ = wait.PollUntilContextTimeout(context.Background(), pollInterval, patience, true, func(context.Context) (bool, error) {
		isAlone, err := tryLock(s.standby, unix.LOCK_EX)
		if isAlone {
			_, err = tryLock(s.standby, unix.LOCK_UN)
		}
		return !isAlone || isIdle(), err
	})
}

// End lets the successor begin.
func (s *Shift) End() {
	// They hold no data, and closing a nil file does nothing.
	_, _ = s.standby.Close(), s.work.Close()
}

func lock(ctx context.Context, file *os.File, how int) error {
	return wait.PollUntilContextCancel(ctx, pollInterval, true, func(context.Context) (bool, error) { return tryLock(file, how) })
}

func tryLock(file *os.File, how int) (bool, error) {
	err := unix.Flock(int(file.Fd()), how|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, err
}
