package doctor

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/dustin/go-humanize"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/datadir"
)

const disk check = "disk"

// leastFree is the room below which Venus cannot be relied on to log a write.
const leastFree = 64 << 20

const useLocalDisk = "Put the cache on a local disk, with a file system such as ext4 or XFS."

func checkDisk(dir string, cacheSize int64) Finding {
	if dir == "" {
		return disk.found(Skipped, "Give --cache DIR.", "no cache was named")
	}
	// Venus makes a cache that is missing.
	existing := filepath.Clean(dir)
	for _, err := os.Stat(existing); errors.Is(err, fs.ErrNotExist) && existing != filepath.Dir(existing); _, err = os.Stat(existing) {
		existing = filepath.Dir(existing)
	}
	var stat unix.Statfs_t
	if err := unix.Statfs(existing, &stat); err != nil {
		return disk.found(Failed, useLocalDisk, "%s: %v", existing, err)
	}
	if err := tryWriting(existing); err != nil && !datadir.IsFull(err) {
		return disk.found(Failed, "Choose a directory that this user can write to, on a sound local disk.", "%v", err)
	}
	return judgeDisk(dir, stat, cacheSize, bytesIn(dir))
}

func tryWriting(dir string) error {
	file, err := os.CreateTemp(dir, ".doctor")
	if err != nil {
		return err
	}
	removed := os.Remove(file.Name())
	_, err = file.WriteString("a block")
	return errors.Join(removed, err, file.Sync(), file.Close())
}

// bytesIn returns the room that a cache takes already, as far as it can be read.
// It keeps out of mounts, which may hang.
func bytesIn(dir string) (total int64) {
	dir, _ = filepath.Abs(dir) // Without it, nothing is counted.
	mounts, _ := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		if path != dir && slices.ContainsFunc(mounts, func(m *mountinfo.Info) bool { return m.Mountpoint == path }) {
			return fs.SkipDir
		}
		var stat unix.Stat_t
		if unix.Lstat(path, &stat) == nil {
			total += stat.Blocks * 512
		}
		return nil
	})
	return total
}

func judgeDisk(dir string, stat unix.Statfs_t, cacheSize, used int64) Finding {
	free := stat.Bavail * uint64(stat.Bsize)
	switch kind := uint32(stat.Type); {
	case kind == unix.NFS_SUPER_MAGIC || kind == unix.CIFS_SUPER_MAGIC || kind == unix.SMB2_SUPER_MAGIC || kind == unix.CEPH_SUPER_MAGIC || kind == unix.FUSE_SUPER_MAGIC:
		return disk.found(Failed, useLocalDisk, "%s is on a network or FUSE file system, which may be gone in an outage", dir)
	case free < leastFree:
		return disk.found(Failed, "Free some room on that disk; do not delete the cache, which holds unsent changes.", "%s has only %s free", dir, humanize.IBytes(free))
	case stat.Files > 0 && stat.Ffree < stat.Files/100:
		return disk.found(Failed, "Remove other files from that disk; do not delete the cache, which holds unsent changes.", "%s has only %d free inodes", dir, stat.Ffree)
	case kind == unix.TMPFS_MAGIC || kind == unix.RAMFS_MAGIC:
		return disk.found(Warning, useLocalDisk, "%s is in memory, so a reboot loses unsent changes", dir)
	case kind == unix.OVERLAYFS_SUPER_MAGIC:
		return disk.found(Warning, useLocalDisk, "%s is in a container's own files, so unsent changes go with the container", dir)
	case cacheSize > used && free < uint64(cacheSize-used):
		return disk.found(Warning, "Free some room on that disk, or lower --cache-size.",
			"%s has %s free, too little for the cache to grow to %s", dir, humanize.IBytes(free), humanize.IBytes(uint64(cacheSize)))
	}
	return disk.found(OK, "", "%s is on a local disk that takes writes, with %s free", dir, humanize.IBytes(free))
}
