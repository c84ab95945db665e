package fusefs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// hungAfter is how long a mount that is in the way has to show that it is alive.
const hungAfter = 10 * time.Second

// Resolve returns dir as an absolute path without symlinks, as far as it exists.
//
// It asks nothing of a mount at dir. Venus must never wait for its own answer:
// killed then, it could not die, and so could not be replaced.
func Resolve(dir string) string {
	const maxLinks = 40
	for range maxLinks {
		dir, _ = filepath.Abs(dir) // without a working directory nothing is found
		if parent, err := filepath.EvalSymlinks(filepath.Dir(dir)); err == nil {
			dir = filepath.Join(parent, filepath.Base(dir))
		}
		target, err := os.Readlink(dir)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(dir), target)
		}
		dir = target
	}
	return dir
}

// Prepare makes dir fit to mount on: it creates it, and clears the mounts that
// a dead Venus has left. It returns dir as Config wants it.
func Prepare(dir string) (string, error) {
	if err := checkDevice(); err != nil {
		return "", err
	}
	for dir = Resolve(dir); ; {
		other, err := mountAt(dir)
		if err != nil {
			return "", err
		} else if other == nil {
			break
		}
		if !isDead(dir, other) {
			return "", fmt.Errorf("volume %q is mounted at %q already", other.Source, dir)
		}
		if err := detach(dir); err != nil {
			return "", fmt.Errorf("cannot clear the dead mount at %q: %w", dir, err)
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	return Resolve(dir), nil
}

// mountAt returns the Coda mount on top of dir, or nil.
func mountAt(dir string) (*mountinfo.Info, error) {
	stack, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != dir, false })
	if last := len(stack) - 1; last >= 0 && stack[last].FSType == "fuse."+subtype {
		return stack[last], nil
	}
	return nil, err
}

// isDead reports whether nobody serves a mount. One that does not answer is held
// by what is left of a process that was killed while it waited in the kernel.
func isDead(dir string, mount *mountinfo.Info) bool {
	answer := make(chan error, 1)
	// Unlike stat, statfs is never answered from the kernel's cache.
	go func() { answer <- unix.Statfs(dir, new(unix.Statfs_t)) }()
	select {
	case err := <-answer:
		return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
	case <-time.After(hungAfter):
		// Users other than root have only this way to end the connection, if that.
		_ = os.WriteFile(fmt.Sprintf("/sys/fs/fuse/connections/%d/abort", mount.Minor), []byte{'1'}, 0)
		return true
	}
}
