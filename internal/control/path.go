package control

import (
	"errors"
	"path"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// LocateName is Locate for a path that need not exist. It looks at nothing inside the
// volume, so it needs no server, and the symlinks there stay in the Location's Path.
func LocateName(name string) (Location, error) {
	name, err := filepath.Abs(name)
	if err != nil {
		return Location{}, err
	}
	mounts, err := mountinfo.GetMounts(mountinfo.ParentsFilter(name))
	if err != nil {
		return Location{}, err
	}
	start := "/"
	for _, m := range mounts {
		if len(m.Mountpoint) > len(start) && strings.HasPrefix(name+"/", m.Mountpoint+"/") {
			start = m.Mountpoint
		}
	}
	// A symlink outside the volume may lead into it.
	for rest := strings.TrimPrefix(name, start); ; {
		location, err := Locate(start)
		if rest = strings.TrimPrefix(rest, "/"); err == nil || rest == "" || !errors.Is(err, errNoVolume) {
			location.Path = path.Join(location.Path, rest)
			return location, err
		}
		var next string
		next, rest, _ = strings.Cut(rest, "/")
		start = filepath.Join(start, next)
	}
}
