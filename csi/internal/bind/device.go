package bind

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Device identifies a mounted file system. A bind mount has its source's.
type Device uint64

// None is the Device of a directory that has nothing mounted on it.
const None Device = 0

// DeviceAt returns the device of the topmost mount at dir.
func DeviceAt(dir string) (Device, error) {
	// The mount table holds resolved paths. Resolving dir itself would enter the mount.
	parent, err := filepath.EvalSymlinks(filepath.Dir(dir))
	if errors.Is(err, fs.ErrNotExist) {
		return None, nil
	}
	if err != nil {
		return None, err
	}
	dir = filepath.Join(parent, filepath.Base(dir))
	stack, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != dir, false })
	for _, m := range stack {
		covered := slices.ContainsFunc(stack, func(above *mountinfo.Info) bool { return above.Parent == m.ID })
		if !covered {
			return Device(unix.Mkdev(uint32(m.Major), uint32(m.Minor))), nil
		}
	}
	return None, err
}
