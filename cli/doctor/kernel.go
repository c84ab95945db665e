package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"
)

const (
	kernel check = "kernel"
	fuse   check = "fuse"
)

func kernelRelease() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // It fails only for a bad pointer.
	return unix.ByteSliceToString(name.Release[:])
}

func checkKernel(release string, root bool) Finding {
	var major, minor int
	switch _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); {
	case err != nil:
		return kernel.found(Warning, "Use Linux 6.9 or later.", "%q is no version of Linux", release)
	case major < 4 || major == 4 && minor < 20:
		return kernel.found(Warning, "Use Linux 6.9 or later.", "on Linux %s, mounts do not survive a restart of Venus", release)
	case major < 6 || major == 6 && minor < 9:
		return kernel.found(Warning, "Use Linux 6.9 or later.", "Linux %s has no FUSE passthrough, so first reads of large files are slower", release)
	case !root:
		return kernel.found(Warning, "Mount as root to read large files at the disk's own speed.", "Linux %s gives FUSE passthrough only to root", release)
	}
	return kernel.found(OK, "", "Linux %s is new enough for FUSE passthrough", release)
}

func checkFUSE(device string, root bool) Finding {
	file, err := os.OpenFile(device, os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENODEV):
		return fuse.found(Failed, "Run `modprobe fuse`, or give the container that device.", "%s is missing", device)
	case err != nil:
		return fuse.found(Failed, "Let this user read and write it, or run in a privileged container.", "%v", err)
	}
	_ = file.Close() // It was not used.
	switch {
	case root && !mayMount():
		return fuse.found(Failed, "Run in a privileged container.", "this process is root, but lacks CAP_SYS_ADMIN, which mounting takes")
	case !root && !onPath("fusermount3") && !onPath("fusermount"):
		return fuse.found(Failed, "Install the package fuse3, or mount as root.", "a user who is not root mounts through fusermount3, which is missing")
	}
	return fuse.found(OK, "", "%s opens, and this user may mount", device)
}

func mayMount() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) != 0
}

func onPath(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}
