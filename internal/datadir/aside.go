package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const (
	asidePrefix = "damaged-"
	// leavingName collects what is being set aside.
	leavingName = "damaged.partial"
)

// SetAside moves the named entries into a new directory within d, and returns its
// path. Nothing deletes that directory, and it has the stamp that d had when the move
// began. Should a crash interrupt the move, Interrupted says so until it has been repeated.
func (d *Dir) SetAside(names ...string) (string, error) {
	leaving := filepath.Join(d.Path, leavingName)
	if err := os.MkdirAll(leaving, 0o700); err != nil {
		return "", err
	}
	// An interrupted move has its stamp, and d may have got a newer one since.
	if _, err := os.Lstat(filepath.Join(leaving, StampName)); err != nil {
		if err := stamp(leaving, d.stamped); err != nil {
			return "", err
		}
	}
	for _, name := range names {
		if err := os.Rename(filepath.Join(d.Path, name), filepath.Join(leaving, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	if err := errors.Join(Sync(leaving), Sync(d.Path)); err != nil {
		return "", err
	}
	for n := 1; ; n++ {
		aside := filepath.Join(d.Path, fmt.Sprint(asidePrefix, n))
		if _, err := os.Lstat(aside); err != nil {
			return aside, errors.Join(os.Rename(leaving, aside), Sync(d.Path))
		}
	}
}

// Interrupted reports whether SetAside has begun and not ended.
func (d *Dir) Interrupted() bool {
	_, err := os.Lstat(filepath.Join(d.Path, leavingName))
	return err == nil
}

// Aside lists the directories that SetAside has made, and nobody has removed.
func (d *Dir) Aside() (paths []string) {
	entries, _ := os.ReadDir(d.Path) // the directory has been read before
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), asidePrefix) {
			paths = append(paths, filepath.Join(d.Path, entry.Name()))
		}
	}
	return paths
}
