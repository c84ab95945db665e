// Package blob keeps cached file contents as ordinary files on the local disk, and
// follows which of their bytes change.
//
// A blob whose every write is in the log is sealed: its modification time is set to a
// value that no write gives it. So after a crash, and where the kernel writes a blob by
// itself, the disk tells whether there is anything to log. That needs no clock.
package blob

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/failpoint"
)

// sealed is the modification time of a sealed blob.
var sealed = unix.Timespec{Sec: 2}

// Dir is the directory that holds one volume's blobs, by number.
type Dir string

func (d Dir) path(number uint64) string {
	return fmt.Sprintf("%s/%02x/%x", d, uint8(number>>8), number)
}

// File is an open blob.
type File struct {
	*os.File
	fd int
}

func open(path string, flags int) (*File, error) {
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return &File{File: os.NewFile(uintptr(fd), path), fd: fd}, nil
}

// Open opens a blob for reading.
func (d Dir) Open(number uint64) (*File, error) { return open(d.path(number), unix.O_RDONLY) }

// OpenToUpdate opens a blob for reading and writing.
func (d Dir) OpenToUpdate(number uint64) (*File, error) { return open(d.path(number), unix.O_RDWR) }

// Create makes an empty blob, in the place of any that a crash has left, and opens it for
// reading and writing.
func (d Dir) Create(number uint64) (*File, error) {
	const flags = unix.O_RDWR | unix.O_CREAT | unix.O_TRUNC
	defer failpoint.Pass("made a blob")
	path := d.path(number)
	file, err := open(path, flags)
	if !errors.Is(err, fs.ErrNotExist) {
		return file, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	return open(path, flags)
}

// Spool returns a file without a name, for contents on their way.
func (d Dir) Spool() (*os.File, error) {
	file, err := os.CreateTemp(string(d), "spool")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// Remove deletes a blob, if it exists.
func (d Dir) Remove(number uint64) error {
	defer failpoint.Pass("deleted a blob")
	if err := unix.Unlink(d.path(number)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return &fs.PathError{Op: "remove", Path: d.path(number), Err: err}
	}
	return nil
}

// Prune deletes the blobs that are not known.
func (d Dir) Prune(known map[uint64]bool) error {
	numbers, err := d.List()
	for _, number := range numbers {
		if !known[number] {
			err = errors.Join(err, d.Remove(number))
		}
	}
	return err
}

// List returns the numbers of all blobs.
func (d Dir) List() (numbers []uint64, err error) {
	paths, err := fs.Glob(os.DirFS(string(d)), "??/*")
	for _, path := range paths {
		if number, err := strconv.ParseUint(filepath.Base(path), 16, 64); err == nil {
			numbers = append(numbers, number)
		}
	}
	return numbers, err
}

// State returns the state of a blob.
func (d Dir) State(number uint64) (State, error) {
	file, err := d.Open(number)
	if err != nil {
		return State{}, err
	}
	defer file.Close()
	return file.State()
}

// CutAndSeal makes a blob sealed and size bytes long, unless it is.
func (d Dir) CutAndSeal(number uint64, size int64) error {
	if state, err := d.State(number); err != nil || !state.Written && state.Size == size {
		return err
	}
	file, err := d.OpenToUpdate(number)
	if err != nil {
		return err
	}
	return errors.Join(file.Truncate(size), file.Seal(), file.Close())
}

// Unseal makes a blob look written. A missing one becomes an empty one.
func (d Dir) Unseal(number uint64) error {
	switch state, err := d.State(number); {
	case errors.Is(err, fs.ErrNotExist):
		file, err := d.Create(number)
		if err != nil {
			return err
		}
		return file.Close()
	case err != nil || state.Written:
		return err
	default:
		return os.Chtimes(d.path(number), time.Time{}, time.Now())
	}
}

// Descriptor returns the file descriptor, which is valid until Close.
func (f *File) Descriptor() int { return f.fd }

// State is what the disk says of a blob.
type State struct {
	Size int64
	// Bytes is the space that it takes.
	Bytes int64
	// Written is set if it was written since it was last sealed: at Mtime.
	Written bool
	Mtime   int64
}

// IsSealedAt reports whether the blob is as it was when it was sealed with the given size.
func (s State) IsSealedAt(size int64) bool { return !s.Written && s.Size == size }

// State returns the blob's state.
func (f *File) State() (State, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(f.fd, &stat); err != nil {
		return State{}, &fs.PathError{Op: "stat", Path: f.Name(), Err: err}
	}
	return State{Size: stat.Size, Bytes: stat.Blocks * 512, Written: stat.Mtim != sealed, Mtime: stat.Mtim.Nano()}, nil
}

// Seal declares the writes so far accounted for.
func (f *File) Seal() error {
	failpoint.Pass("about to seal")
	defer failpoint.Pass("sealed")
	// With no path this is futimens, which x/sys lacks.
	times := [2]unix.Timespec{{Nsec: unix.UTIME_OMIT}, sealed}
	if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(f.fd), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 {
		return &fs.PathError{Op: "seal", Path: f.Name(), Err: errno}
	}
	return nil
}

// ArmMappings makes the next write through any memory mapping break the seal.
// The kernel notices such a write only on a page that is clean. Some file systems, f2fs
// among them, pass over dirty pages unless the caller waits for the writing too.
func (f *File) ArmMappings() error {
	return unix.SyncFileRange(f.fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
}

// WriteBackError returns, once, any failure to write the blob to the disk since f
// was opened. A sync through a later descriptor misses one that another has met.
func (f *File) WriteBackError() error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	// Unlike f.fd, raw stays valid if the file is closed meanwhile.
	if raw.Control(func(fd uintptr) { err = unix.SyncFileRange(int(fd), 0, 1, unix.SYNC_FILE_RANGE_WAIT_BEFORE) }) != nil {
		err = os.ErrClosed
	}
	if err != nil {
		return &fs.PathError{Op: "sync", Path: f.Name(), Err: err}
	}
	return nil
}

// HasWriters reports whether anything can still write the blob, such as a
// mapping that has outlived its descriptor. f must be open for reading only.
func (f *File) HasWriters() (bool, error) {
	// The kernel refuses a read lease on exactly those files.
	if _, err := unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_RDLCK); err != nil {
		if errors.Is(err, unix.EAGAIN) {
			return true, nil
		}
		return false, err
	}
	_, err := unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_UNLCK)
	return false, err
}

// CheckTracking reports why writes that bypass Venus could go unnoticed on the
// file system that holds dir, if they could. sample is a file there that nobody writes.
func CheckTracking(dir, sample string) error {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return err
	}
	if stat.Type == unix.TMPFS_MAGIC || stat.Type == unix.RAMFS_MAGIC || stat.Type == unix.OVERLAYFS_SUPER_MAGIC {
		return errors.New("the cache is on tmpfs, ramfs or overlayfs, which hide writes through memory mappings")
	}
	probe, err := open(filepath.Join(dir, sample), unix.O_RDONLY)
	if err != nil {
		return err
	}
	if _, err = probe.HasWriters(); err != nil {
		err = fmt.Errorf("the cache's file system has no leases: %w", err)
	}
	return errors.Join(err, probe.Close())
}

// preallocateFrom is the length of a write from which Preallocate saves more than it costs.
const preallocateFrom = 256 << 10

// Preallocate speeds up a large write that is about to be made. Ext4 otherwise books each
// of its blocks by itself, which takes a quarter of the time.
func (f *File) Preallocate(offset, length int64) {
	var disk unix.Statfs_t
	if length >= preallocateFrom && unix.Fstatfs(f.Descriptor(), &disk) == nil && disk.Type == unix.EXT4_SUPER_MAGIC {
		_ = unix.Fallocate(f.Descriptor(), unix.FALLOC_FL_KEEP_SIZE, offset, length) // the write meets any error too
	}
}
