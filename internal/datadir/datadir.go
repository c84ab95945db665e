// Package datadir claims the directory in which Venus or Vice keeps its data:
// one process at a time, of the right kind and format.
package datadir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
)

// StampName is the file that says what a directory holds.
const StampName = "FORMAT"

const (
	stampLayout = "kubecoda %s %d\n"
	lockName    = "LOCK"
	// dyingTime is how long a process that has been killed may still hold the lock.
	dyingTime = time.Second
)

// Format says what a directory holds.
type Format struct {
	// Kind is one word, and names the directory in messages: "cache" or "data".
	Kind    string
	Version int
}

// Dir is a directory that this process holds.
type Dir struct {
	// Path is absolute.
	Path   string
	format Format
	lock   *flock.Flock
}

// Claim locks the directory at path, creating and stamping it if it is new. It
// refuses one that is in use, that holds other things, or whose format is newer.
func Claim(path string, format Format) (*Dir, error) {
	if path == "" {
		return nil, fmt.Errorf("no %s directory was given", format.Kind)
	}
	dir, err := claim(path, format)
	if err != nil {
		return nil, fmt.Errorf("%s directory %q: %w", format.Kind, path, err)
	}
	return dir, nil
}

func claim(path string, format Format) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	// Look before locking, so that a wrong path is left as it was.
	if _, err := inspect(path, format); err != nil {
		return nil, err
	}
	dir := &Dir{Path: path, format: format, lock: flock.New(filepath.Join(path, lockName))}
	ctx, cancel := context.WithTimeout(context.Background(), dyingTime)
	defer cancel()
	if locked, err := dir.lock.TryLockContext(ctx, 10*time.Millisecond); err != nil && ctx.Err() == nil {
		return nil, err
	} else if !locked {
		return nil, errors.New("another process is using it; stop that one or choose another directory")
	}
	stamped, err := inspect(path, format)
	if err == nil && !stamped {
		err = stamp(path, format)
	}
	if err != nil {
		return nil, errors.Join(err, dir.Release())
	}
	return dir, nil
}

// Release lets other processes claim the directory.
func (d *Dir) Release() error { return d.lock.Unlock() }

func inspect(path string, want Format) (stamped bool, err error) {
	text, err := os.ReadFile(filepath.Join(path, StampName))
	if errors.Is(err, fs.ErrNotExist) {
		return false, checkEmpty(path)
	} else if err != nil {
		return false, err
	}
	var found Format
	_, err = fmt.Sscanf(string(text), stampLayout, &found.Kind, &found.Version)
	switch {
	case err != nil:
		return false, fmt.Errorf("its %s file is damaged: %.60q", StampName, text)
	case found.Kind != want.Kind:
		return false, fmt.Errorf("it is a %q directory; choose another", found.Kind)
	case found.Version > want.Version:
		return false, fmt.Errorf("it has format %d and this program reads up to %d; use a newer coda", found.Version, want.Version)
	}
	return true, nil
}

func checkEmpty(path string) error {
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		if name := entry.Name(); name != lockName && name != StampName+".new" && name != "lost+found" {
			return fmt.Errorf("it holds %q but no %s file; choose an empty directory", name, StampName)
		}
	}
	return err
}

func stamp(path string, format Format) error {
	name := filepath.Join(path, StampName)
	if err := os.WriteFile(name+".new", fmt.Appendf(nil, stampLayout, format.Kind, format.Version), 0o600); err != nil {
		return err
	}
	if err := Sync(name + ".new"); err != nil {
		return err
	}
	if err := os.Rename(name+".new", name); err != nil {
		return err
	}
	return errors.Join(Sync(path), Sync(filepath.Dir(path)))
}

// Sync flushes the file or directory at path to the disk.
func Sync(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}
