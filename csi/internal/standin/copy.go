// Package standin runs the node plugin from the host while kubelet runs none, as after a
// reboot without the API server. The stand-in is a copy of the last plugin's own program,
// with its settings, so it never meets a cache of another format or evicts for another
// size. It gives way, with its mounts, when a plugin and a keeper have come.
package standin

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/csi/internal/statefile"
)

const (
	programFile  = "coda"
	settingsFile = "settings.json"
	ownProgram   = "/proc/self/exe"

	// copyRetry keeps a full disk from being given the whole program at every request.
	copyRetry = time.Minute
)

// Copy is the plugin's side: it keeps the plugin's program and settings in a directory.
// It is safe for concurrent use.
type Copy struct {
	Dir      string
	Settings any

	mu      sync.Mutex
	triedAt time.Time
	failure error
}

// Refresh replaces the copy that an earlier plugin has left, if there is one.
func (c *Copy) Refresh() error {
	if _, err := os.Stat(filepath.Join(c.Dir, programFile)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return c.Keep(true)
}

// Keep makes the copy, or removes it if it is not wanted. Once it has been made, this costs nothing.
func (c *Copy) Keep(isWanted bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	program, settings := filepath.Join(c.Dir, programFile), filepath.Join(c.Dir, settingsFile)
	switch {
	case !isWanted:
		c.triedAt = time.Time{}
		return errors.Join(os.RemoveAll(program), os.RemoveAll(settings))
	case c.triedAt.IsZero() || c.failure != nil && time.Since(c.triedAt) > copyRetry:
		c.triedAt = time.Now()
		// Writing the settings also syncs the directory, and so the program's name.
		if c.failure = copyProgram(program); c.failure == nil {
			c.failure = statefile.Write(settings, c.Settings)
		}
	}
	return c.failure
}

// ReadSettings fills into with the Settings of the Copy in dir.
func ReadSettings(dir string, into any) error {
	return statefile.Read(filepath.Join(dir, settingsFile), into)
}

func copyProgram(path string) error {
	own, err := hashOf(ownProgram)
	if err != nil {
		return err
	}
	if present, _ := hashOf(path); !bytes.Equal(present, own) {
		if err := copyFile(ownProgram, path); err != nil {
			return err
		}
	}
	if err := unix.Access(path, unix.X_OK); err != nil {
		return fmt.Errorf("%s cannot be run; is its file system mounted noexec? %w", path, err)
	}
	return nil
}

func hashOf(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return hash.Sum(nil), err
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	pending, err := renameio.NewPendingFile(to, renameio.WithTempDir(filepath.Dir(to)), renameio.WithStaticPermissions(0o700))
	if err != nil {
		return err
	}
	defer pending.Cleanup() //nolint:errcheck // It fails only after an error that is reported.
	if _, err := io.Copy(pending, source); err != nil {
		return err
	}
	return pending.CloseAtomicallyReplace()
}
