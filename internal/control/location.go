package control

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// LocationXattr is the extended attribute, never listed, that holds a path's Location.
const LocationXattr = "system.coda.location"

var errNoVolume = errors.New("is not in a mounted Coda volume")

// Location says where a path of a mount belongs.
type Location struct {
	// CacheDir holds the socket.
	CacheDir string
	Volume   string
	// Path is from the volume's root, and empty for the root.
	Path string
}

// Encode returns the value of LocationXattr.
func (l Location) Encode() string { return l.CacheDir + "\x00" + l.Volume + "\x00" + l.Path }

// Locate asks the mount that holds path for its Location.
func Locate(path string) (Location, error) {
	value := make([]byte, 64<<10)
	n, err := unix.Getxattr(path, LocationXattr, value)
	switch {
	case errors.Is(err, unix.ENOTCONN):
		return Location{}, fmt.Errorf("the Venus behind %q has died; mount the volume there again, with the same cache", path)
	case errors.Is(err, unix.ENOTSUP), errors.Is(err, unix.ENODATA):
		return Location{}, fmt.Errorf("%q %w", path, errNoVolume)
	case err != nil:
		return Location{}, fmt.Errorf("%q: %w", path, err)
	}
	fields := strings.Split(string(value[:n]), "\x00")
	if len(fields) < 3 {
		return Location{}, fmt.Errorf("%q %w", path, errNoVolume)
	}
	return Location{CacheDir: fields[0], Volume: fields[1], Path: fields[2]}, nil
}
