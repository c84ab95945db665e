// Package bind makes and removes bind mounts with system calls alone. It never
// looks inside a mount, so one that is dead or hung cannot hold it up.
package bind

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// Mount shows source at target, on top of whatever is mounted there. It makes the
// directory target if need be, but not its parent.
//
// The mount is prepared in a directory under scratch and reaches target in one
// step. A remount at target would not do: other mount namespaces, kubelet's among
// them, get the flags that a mount has as it appears. It is also made private
// there, so that what is later mounted on one target does not spread to the rest.
func Mount(source, target, scratch string, options Options) (err error) {
	staged, err := os.MkdirTemp(scratch, "")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, Remove(staged)) }()

	if err := unix.Mount(source, staged, "", unix.MS_BIND, ""); err != nil {
		return fmt.Errorf("bind %s: %w", source, err)
	}
	if err := unix.Mount("", staged, "", unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("make the bind of %s private: %w", source, err)
	}
	if err := unix.Mount("", staged, "", unix.MS_REMOUNT|unix.MS_BIND|options.flags(), ""); err != nil {
		return fmt.Errorf("restrict the bind of %s: %w", source, err)
	}
	if err := os.Mkdir(target, 0o750); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := unix.Mount(staged, target, "", unix.MS_BIND, ""); err != nil {
		return fmt.Errorf("bind %s at %s: %w", source, target, err)
	}
	return nil
}

// Remove detaches every mount at dir, even if it is in use, and removes dir. It
// deletes no file: if dir holds any, it fails. A missing dir is no error.
func Remove(dir string) error {
	for {
		err := unix.Unmount(dir, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
		if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOENT) {
			break // Nothing is mounted there.
		}
		if err != nil {
			return fmt.Errorf("unmount %s: %w", dir, err)
		}
	}
	if err := unix.Rmdir(dir); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("remove %s: %w", dir, err)
	}
	return nil
}

// Clear applies Remove to every directory in dir but those named in keep.
func Clear(dir string, keep ...string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if !slices.Contains(keep, entry.Name()) {
			err = errors.Join(err, Remove(filepath.Join(dir, entry.Name())))
		}
	}
	return err
}
