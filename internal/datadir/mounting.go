package datadir

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Mounting tells one mounting of a file system from the next. While it lasts,
// the kernel keeps what was written and never synced. What is unknown is zero.
type Mounting struct {
	Boot string `cbor:"1,keyasint,omitzero"`
	// Serial is the inode of the file system's directory in sysfs. Unlike a
	// mount's ID, it is the same through every bind mount and in every container.
	Serial uint64 `cbor:"2,keyasint,omitzero"`
}

// MountingOf returns the mounting that path is on.
func MountingOf(path string) (m Mounting) {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	m.Boot = strings.TrimSpace(string(boot))
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return m
	}
	device, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(stat.Dev), unix.Minor(stat.Dev)))
	for _, kind := range [...]string{"ext4", "xfs", "f2fs"} {
		if err == nil && unix.Stat(filepath.Join("/sys/fs", kind, filepath.Base(device)), &stat) == nil {
			m.Serial = stat.Ino
		}
	}
	return m
}

// Differs reports whether m and other are known not to be the same.
func (m Mounting) Differs(other Mounting) bool {
	return m.Boot != "" && other.Boot != "" && m.Boot != other.Boot || m.Serial != 0 && other.Serial != 0 && m.Serial != other.Serial
}
