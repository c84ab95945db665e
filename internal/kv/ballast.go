package kv

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// ballastStep is the least that is given up at a time.
const ballastStep = 1 << 20

// Ballast is disk space set aside for a store, for when others have filled the
// disk. Without it the store could not even note that something is to be deleted.
type Ballast struct {
	path string
	mu   sync.Mutex
}

// NewBallast returns the ballast in the file at path. Refill sets it aside.
func NewBallast(path string) *Ballast { return &Ballast{path: path} }

// Refill sets aside a sixteenth of the disk, at most 64 MiB, if there is room to spare.
func (b *Ballast) Refill() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	file, err := os.OpenFile(b.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if errors.Is(err, syscall.ENOSPC) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	var disk unix.Statfs_t
	if err := unix.Fstatfs(int(file.Fd()), &disk); err != nil {
		return err
	}
	size := min(int64(disk.Blocks)*disk.Bsize/16, 64<<20)
	if info, err := file.Stat(); err != nil || info.Size() >= size || int64(disk.Bavail)*disk.Bsize < 2*size {
		return err
	}
	if err := unix.Fallocate(int(file.Fd()), 0, 0, size); !errors.Is(err, unix.EOPNOTSUPP) && !errors.Is(err, unix.ENOSPC) {
		return err
	}
	return nil
}

// retry runs write, and again after giving up some ballast while the disk is full.
func (b *Ballast) retry(write func() error) error {
	for {
		if err := write(); !errors.Is(err, syscall.ENOSPC) || !b.shed() {
			return err
		}
	}
}

func (b *Ballast) shed() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	info, err := os.Stat(b.path)
	return err == nil && info.Size() > 0 && os.Truncate(b.path, max(0, info.Size()-ballastStep)) == nil
}

// ballastedFS draws on a ballast whenever the disk is full.
type ballastedFS struct {
	vfs.FS
	ballast *Ballast
}

func (fs ballastedFS) open(open func() (vfs.File, error)) (file vfs.File, err error) {
	err = fs.ballast.retry(func() error {
		file, err = open()
		return err
	})
	if err != nil {
		return nil, err
	}
	return ballastedFile{file, fs.ballast}, nil
}

func (fs ballastedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return fs.open(func() (vfs.File, error) { return fs.FS.Create(name, category) })
}

func (fs ballastedFS) ReuseForWrite(oldName, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return fs.open(func() (vfs.File, error) { return fs.FS.ReuseForWrite(oldName, name, category) })
}

type ballastedFile struct {
	vfs.File
	ballast *Ballast
}

func (f ballastedFile) Write(p []byte) (written int, err error) {
	err = f.ballast.retry(func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}

// Preallocate is only a help, so a full disk is no reason to fail.
func (f ballastedFile) Preallocate(offset, length int64) error {
	if err := f.File.Preallocate(offset, length); !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	return nil
}
