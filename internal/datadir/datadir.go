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
	"regexp"
	"time"

	"github.com/gofrs/flock"
	"github.com/google/renameio/v2"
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
	Path string
	// Found is the version of the format that the directory had when it was claimed.
	// A new directory has the program's.
	Found int

	// own is the program's format, and stamped is what the directory says now.
	own, stamped Format
	lock         *flock.Flock
}

// Claim locks the directory at path, creating and stamping it if it is new, and closes it
// to other users. It refuses one that is in use, that holds other things, or whose format is newer.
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
	dir := &Dir{Path: path, own: format, lock: flock.New(filepath.Join(path, lockName))}
	ctx, cancel := context.WithTimeout(context.Background(), dyingTime)
	defer cancel()
	if locked, err := dir.lock.TryLockContext(ctx, 10*time.Millisecond); err != nil && ctx.Err() == nil {
		return nil, err
	} else if !locked {
		return nil, errors.New("another process is using it; stop that one or choose another directory")
	}
	dir.stamped, err = inspect(path, format)
	if err == nil {
		err = makePrivate(path)
	}
	if err == nil && dir.stamped == (Format{}) {
		err = dir.Restamp()
	}
	if err != nil {
		return nil, errors.Join(err, dir.Release())
	}
	dir.Found = dir.stamped.Version
	return dir, nil
}

// makePrivate gives a directory the mode 0700. Where it is another user's, as the root of a
// mounted disk may be, that is not allowed. What it holds is then private by its own modes.
func makePrivate(path string) error {
	// At a quota of btrfs, even setting the same mode fails.
	if info, err := os.Stat(path); err == nil && info.Mode().Perm() == 0o700 {
		return nil
	}
	if err := os.Chmod(path, 0o700); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// Restamp durably gives the directory the program's version, so that older programs
// refuse it. Call it before writing anything that they cannot read. After a crash the
// next Claim finds the new version, so the data itself must show what is left to migrate.
func (d *Dir) Restamp() error {
	if d.stamped == d.own {
		return nil
	}
	if err := stamp(d.Path, d.own); err != nil {
		return err
	}
	d.stamped = d.own
	return nil
}

// Release lets other processes claim the directory.
func (d *Dir) Release() error { return d.lock.Unlock() }

// inspect returns the format of the directory at path, or the zero Format if it is empty.
func inspect(path string, want Format) (found Format, err error) {
	text, err := os.ReadFile(filepath.Join(path, StampName))
	if errors.Is(err, fs.ErrNotExist) {
		return found, checkEmpty(path)
	} else if err != nil {
		return found, err
	}
	_, err = fmt.Sscanf(string(text), stampLayout, &found.Kind, &found.Version)
	switch {
	case err != nil:
		return found, fmt.Errorf("its %s file is damaged: %.60q", StampName, text)
	case found.Kind != want.Kind:
		return found, fmt.Errorf("it is a %q directory; choose another", found.Kind)
	case found.Version > want.Version:
		return found, fmt.Errorf("it has format %d and this program reads up to %d; use a newer coda", found.Version, want.Version)
	}
	return found, nil
}

// unfinishedStamp matches the temporary files that a crash during stamping can leave.
var unfinishedStamp = regexp.MustCompile(`^(\.` + StampName + `\d+|` + StampName + `\.new)$`)

func checkEmpty(path string) error {
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		if name := entry.Name(); name != lockName && name != "lost+found" && !unfinishedStamp.MatchString(name) {
			return fmt.Errorf("it holds %q but no %s file; choose an empty directory", name, StampName)
		}
	}
	return err
}

func stamp(path string, format Format) error {
	text := fmt.Appendf(nil, stampLayout, format.Kind, format.Version)
	if err := renameio.WriteFile(filepath.Join(path, StampName), text, 0o600, renameio.WithTempDir(path)); err != nil {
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
