package control

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/gofrs/flock"
)

// AtomicLockPath names the file on which each `coda atomically` in a volume holds a
// shared lock. The kernel keeps that lock across a restart of Venus, and drops it
// when the command dies. The name is a hash, since a volume's can fill a file name.
func AtomicLockPath(cacheDir, volume string) string {
	return filepath.Join(cacheDir, fmt.Sprintf("atomic-%.16x.lock", sha256.Sum256([]byte(volume))))
}

// LockAtomic takes the shared lock. Programs that the caller starts do not inherit it.
func LockAtomic(cacheDir, volume string) (unlock func() error, err error) {
	lock := flock.New(AtomicLockPath(cacheDir, volume))
	// This waits, because IsAtomicLocked holds the file for an instant.
	if err := lock.RLock(); err != nil {
		return nil, err
	}
	// Venus must be able to open a file that root has made. Only the file's owner can
	// see to that, and the cache directory keeps other users out.
	_ = os.Chmod(lock.Path(), 0o644)
	return lock.Unlock, nil
}

// probing keeps one call of IsAtomicLocked from mistaking another for a command.
var probing sync.Mutex

// IsAtomicLocked reports whether a command holds the lock of LockAtomic. If it cannot
// tell, it says yes: sending late is better than sending half of a step.
func IsAtomicLocked(cacheDir, volume string) bool {
	probing.Lock()
	defer probing.Unlock()
	probe := flock.New(AtomicLockPath(cacheDir, volume), flock.SetFlag(os.O_RDONLY))
	defer probe.Close()
	isFree, err := probe.TryLock()
	return !isFree && !errors.Is(err, fs.ErrNotExist)
}
