package bind

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// Options restrict a mount. Every mount is also nosuid and nodev.
type Options struct {
	ReadOnly bool `json:"readOnly"`
	NoExec   bool `json:"noExec"`
}

// ParseOptions reads the mount options of a StorageClass or a PersistentVolume. As for mount(8),
// one item may hold several, and a later one overrides an earlier one.
func ParseOptions(items []string) (options Options, err error) {
	for option := range strings.SplitSeq(strings.Join(items, ","), ",") {
		switch option = strings.TrimSpace(option); option {
		case "ro", "rw":
			options.ReadOnly = option == "ro"
		case "noexec", "exec":
			options.NoExec = option == "noexec"
		case "", "defaults", "nosuid", "nodev", "noatime", "nodiratime", "relatime", "async", "_netdev":
			// Every mount is like that. Reading never changes a file's atime.
		default:
			return options, fmt.Errorf("mount option %.100q is not possible; use ro, noexec or noatime", option)
		}
	}
	return options, nil
}

func (o Options) flags() uintptr {
	flags := uintptr(unix.MS_NOSUID | unix.MS_NODEV)
	if o.ReadOnly {
		flags |= unix.MS_RDONLY
	}
	if o.NoExec {
		flags |= unix.MS_NOEXEC
	}
	return flags
}
