package kv

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/datadir"
)

// ballastPiece is what is given up at a time.
const ballastPiece = 1 << 20

// Ballast is disk space set aside for a store, for when others have filled the disk or its
// quota. Without it the store could not even note that something is to be deleted.
// It is a directory of pieces, because at a quota btrfs deletes files but does not shorten them.
type Ballast struct {
	dir string
	mu  sync.Mutex
}

// NewBallast returns the ballast in dir. Refill sets it aside.
func NewBallast(dir string) *Ballast { return &Ballast{dir: dir} }

// Refill sets aside a sixteenth of the disk, at most 64 MiB, if there is room to spare.
func (b *Ballast) Refill() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.refill(); !errors.Is(err, unix.EOPNOTSUPP) && !datadir.IsFull(err) {
		return err
	}
	return nil
}

func (b *Ballast) refill() error {
	_ = unix.Unlink(b.dir) // in format 1 the ballast is one file
	if err := os.MkdirAll(b.dir, 0o700); err != nil {
		return err
	}
	var disk unix.Statfs_t
	if err := unix.Statfs(b.dir, &disk); err != nil {
		return err
	}
	size := min(int64(disk.Blocks)*disk.Bsize/16, 64<<20)
	if int64(disk.Bavail)*disk.Bsize < 2*size {
		return nil
	}
	for i := range size / ballastPiece {
		if err := allocatePiece(filepath.Join(b.dir, strconv.FormatInt(i, 10))); err != nil {
			return err
		}
	}
	return nil
}

func allocatePiece(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || info.Size() >= ballastPiece {
		return err
	}
	if err = unix.Fallocate(int(file.Fd()), 0, 0, ballastPiece); err != nil {
		_ = os.Remove(path) // the next refill tries again
	}
	return err
}

// Retry runs write, and again after giving up some ballast while the disk is full. A nil
// Ballast has none to give.
func (b *Ballast) Retry(write func() error) error {
	for {
		if err := write(); b == nil || !datadir.IsFull(err) || !b.shed() {
			return err
		}
	}
}

func (b *Ballast) shed() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	pieces, _ := os.ReadDir(b.dir) // none if it is missing, or is one file
	if len(pieces) == 0 {
		return unix.Unlink(b.dir) == nil
	}
	return os.Remove(filepath.Join(b.dir, pieces[0].Name())) == nil
}

// ballastedFS draws on a ballast whenever the disk is full.
type ballastedFS struct {
	vfs.FS
	ballast *Ballast
}

func (fs ballastedFS) open(open func() (vfs.File, error)) (file vfs.File, err error) {
	err = fs.ballast.Retry(func() error {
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

func (fs ballastedFS) Rename(oldName, name string) error {
	return fs.ballast.Retry(func() error { return fs.FS.Rename(oldName, name) })
}

func (fs ballastedFS) Lock(name string) (lock io.Closer, err error) {
	err = fs.ballast.Retry(func() error {
		lock, err = fs.FS.Lock(name)
		return err
	})
	return lock, err
}

type ballastedFile struct {
	vfs.File
	ballast *Ballast
}

func (f ballastedFile) Write(p []byte) (written int, err error) {
	err = f.ballast.Retry(func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}

// Preallocate is only a help, so a full disk is no reason to fail.
func (f ballastedFile) Preallocate(offset, length int64) error {
	if err := f.File.Preallocate(offset, length); !datadir.IsFull(err) {
		return err
	}
	return nil
}
