// Package fusefs translates between the kernel's FUSE requests and a volume.
// It decides nothing.
//
// The kernel plays the thesis's MiniCache: it keeps entries, absences,
// attributes, listings and symlinks until it is told otherwise, and with
// passthrough it reads large blobs by itself.
package fusefs

import (
	"context"
	"errors"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/journal"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	// cacheFor only bounds the harm of a lost invalidation.
	cacheFor  = time.Hour
	blockSize = 4096
)

type fileSystem struct {
	fuse.RawFileSystem // answers ENOSYS

	volume   *volume.Volume
	config   Config
	device   device
	journal  *journal.Journal
	server   *server
	notifier notifier
	// ctx ends when calls are to wait no longer.
	ctx context.Context
	// hasLocks is set if the kernel leaves locks to us.
	hasLocks bool
	// canMapDirect is set if it lets programs map a file through a direct handle.
	canMapDirect bool

	mu          sync.Mutex
	passthrough bool
	paths       map[volume.Node]*paths
	// pages says which blob filled a Node's page cache.
	pages map[volume.Node]uint64
	// refused holds the threads whose open of a Node has met ESTALE.
	refused map[volume.Node][]uint32
}

func (fs *fileSystem) String() string { return subtype }

// status maps an error to an errno.
func (fs *fileSystem) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	errno, isErrno := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, protocol.ErrUnavailable), errors.Is(err, protocol.ErrNoVolume):
		return fuse.Status(syscall.ETIMEDOUT)
	case errors.Is(err, protocol.ErrDenied):
		return fuse.EACCES
	case errors.Is(err, context.Canceled):
		return fuse.EINTR
	case errors.Is(err, syscall.EDQUOT): // the quota is the cache's, and not the caller's
		fs.volume.NoteFailure(err)
		return fuse.Status(syscall.ENOSPC)
	case isErrno && !isDiskFault(err, errno):
		return fuse.Status(errno)
	default:
		fs.config.Logger.Error("a file operation failed", "error", err)
		return fuse.EIO
	}
}

// isDiskFault reports whether errno is about a blob, and would mislead a
// program if it seemed to be about the program's file.
func isDiskFault(err error, errno syscall.Errno) bool {
	_, isPathError := errors.AsType[*os.PathError](err)
	return isPathError && errno != syscall.ENOSPC && errno != syscall.EFBIG
}

var kindBits = [...]uint32{
	tree.File: syscall.S_IFREG, tree.Dir: syscall.S_IFDIR, tree.Symlink: syscall.S_IFLNK, tree.FIFO: syscall.S_IFIFO,
	tree.Socket: syscall.S_IFSOCK, tree.CharDevice: syscall.S_IFCHR, tree.BlockDevice: syscall.S_IFBLK,
}

func lifetime(attr volume.Attr) time.Duration {
	if attr.Volatile {
		return 0
	}
	return cacheFor
}

func fillAttr(out *fuse.Attr, attr volume.Attr) {
	*out = fuse.Attr{
		Ino: attr.Inode, Mode: kindBits[attr.Kind] | attr.Mode, Nlink: attr.Links, Rdev: attr.Device,
		Owner: fuse.Owner{Uid: attr.UID, Gid: attr.GID},
		Size:  uint64(attr.Size), Blocks: uint64(attr.Bytes+511) / 512, Blksize: blockSize,
	}
	out.SetTimes(new(time.Unix(0, attr.Atime)), new(time.Unix(0, attr.Mtime)), new(time.Unix(0, attr.Ctime)))
}

func fillEntry(out *fuse.EntryOut, attr volume.Attr) {
	out.NodeId = uint64(attr.Node)
	out.SetEntryTimeout(lifetime(attr))
	out.SetAttrTimeout(lifetime(attr))
	fillAttr(&out.Attr, attr)
}

func (fs *fileSystem) replyEntry(out *fuse.EntryOut, attr volume.Attr, err error) fuse.Status {
	if err == nil {
		fillEntry(out, attr)
	}
	return fs.status(err)
}

func (fs *fileSystem) replyAttr(out *fuse.AttrOut, attr volume.Attr, err error) fuse.Status {
	if err == nil {
		out.SetTimeout(lifetime(attr))
		fillAttr(&out.Attr, attr)
	}
	return fs.status(err)
}

func nodeOf(header *fuse.InHeader) volume.Node { return volume.Node(header.NodeId) }

// Forget needs no count of lookups: Nodes live in the store.
func (fs *fileSystem) Forget(node, _ uint64) {
	fs.forgetPages(volume.Node(node))
	fs.forgetRefusals(volume.Node(node))
	fs.volume.Forget(volume.Node(node))
}

func (fs *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const inodes = 1 << 32
	usage := fs.volume.Fullness()
	*out = fuse.StatfsOut{
		Bsize: blockSize, Frsize: blockSize, NameLen: tree.MaxName,
		Blocks: uint64(usage.TotalBytes) / blockSize, Bfree: uint64(usage.TotalBytes-usage.UsedBytes) / blockSize,
		Bavail: uint64(usage.AvailableBytes) / blockSize, Files: inodes, Ffree: inodes - uint64(usage.Objects),
	}
	return fuse.OK
}
