package rig

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// EXT4_IOC_SHUTDOWN, and its flag that writes neither data nor the journal.
const (
	ext4Shutdown = 0x8004587d
	noLogFlush   = 2
)

// Disk is an ext4 of the test's own, on a loop device, whose power can fail.
type Disk struct {
	Folder
	images Folder
}

// NewDisk mounts an empty file system at dir, until the test ends.
func NewDisk(t testing.TB, dir string) *Disk {
	t.Helper()
	NeedRoot(t)
	d := &Disk{Folder: Folder{T: t, Dir: dir}, images: Folder{T: t, Dir: t.TempDir()}}
	Check(t, errors.Join(os.MkdirAll(dir, 0o700), unix.Mount("images", d.images.Dir, "tmpfs", 0, "")))
	t.Cleanup(func() { _, _ = unix.Unmount(dir, unix.MNT_DETACH), unix.Unmount(d.images.Dir, unix.MNT_DETACH) })
	d.images.Shell("truncate -s 1G image; mkfs.ext4 -q -J size=4 -N 8192 image")
	d.mount()
	return d
}

func (d *Disk) mount() {
	d.T.Helper()
	d.images.Shell(`mount -o loop,noinit_itable image "$1"`, d.Dir)
}

// Fail loses all that has not been written to the device. It may be called from any goroutine.
func (d *Disk) Fail() error {
	root, err := os.Open(d.Dir)
	if err != nil {
		return err
	}
	return errors.Join(unix.IoctlSetPointerInt(int(root.Fd()), ext4Shutdown, noLogFlush), root.Close())
}

// Thin runs during while the device refuses writes to blocks that have never been written.
func (d *Disk) Thin(during func()) {
	d.T.Helper()
	var used unix.Statfs_t
	Check(d.T, unix.Statfs(d.images.Dir, &used))
	resize := func(blocks uint64) {
		Check(d.T, unix.Mount("", d.images.Dir, "", unix.MS_REMOUNT, fmt.Sprint("nr_blocks=", blocks)))
	}
	resize(used.Blocks - used.Bfree + 256) // for what is being written meanwhile
	defer resize(used.Blocks)
	during()
}

// Restore mounts a disk that has failed again, once nothing uses it.
func (d *Disk) Restore() {
	d.T.Helper()
	Eventually(d.T, func() error { return syscall.Unmount(d.Dir, 0) })
	// A mount namespace that was made meanwhile may still hold the old device.
	d.images.Shell("cp --sparse=always image next; mv next image")
	d.mount()
}
