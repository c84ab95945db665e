package fusefs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/journal"
	"github.com/kubecoda/kubecoda/venus/internal/locker"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// The flags of a journal.Handle.
const (
	handleReads = 1 << iota
	handleWrites
	// handleDirect is set if the handle's writes bypass the page cache.
	handleDirect
	handleAppends
)

// backing is how the kernel reaches the blob of an open Node. All its
// opens must agree on that.
type backing struct {
	id      int32 // 0 for the page cache
	handles int
}

func accessOf(flags uint32) volume.Access {
	mode, truncate := flags&syscall.O_ACCMODE, flags&syscall.O_TRUNC != 0
	return volume.Access{
		Read: mode != syscall.O_WRONLY, Write: mode != syscall.O_RDONLY || truncate,
		Append: flags&syscall.O_APPEND != 0, Truncate: truncate, NoFollow: flags&syscall.O_NOFOLLOW != 0,
	}
}

func heldAccess(h journal.Handle) volume.Access {
	return volume.Access{Read: h.Flags&handleReads != 0, Write: h.Flags&handleWrites != 0, Append: h.Flags&handleAppends != 0}
}

func (fs *fileSystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	node := nodeOf(&in.InHeader)
	if in.Mode&fuse.OPEN_KILL_SUIDGID != 0 {
		if err := fs.dropPrivileges(node); err != nil {
			return fs.status(err)
		}
	}
	opened, err := fs.volume.OpenFile(ctx, node, accessOf(in.Flags))
	if err == nil {
		*out, err = fs.handleFor(in.Unique, node, in.Flags, opened)
	}
	return fs.status(err)
}

func (fs *fileSystem) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	attr, opened, err := fs.volume.Create(ctx.once(), nodeOf(&in.InHeader), name, traitsOf(&in.InHeader, in.Mode), accessOf(in.Flags))
	if err == nil {
		out.OpenOut, err = fs.handleFor(in.Unique, attr.Node, in.Flags, opened)
	}
	// Another node's file has come since the kernel found the name free. On
	// ESTALE it looks again, and opens that file.
	if status := fs.replyEntry(&out.EntryOut, attr, err); status != fuse.Status(syscall.EEXIST) || in.Flags&syscall.O_EXCL != 0 {
		return status
	}
	return fuse.Status(syscall.ESTALE)
}

// handleFor answers the call that has opened a file, or else releases the file.
func (fs *fileSystem) handleFor(call uint64, node volume.Node, flags uint32, opened volume.Opened) (out fuse.OpenOut, err error) {
	access, h := accessOf(flags), journal.Handle{Call: call, Node: uint64(node)}
	// Writes are in the blob when they return, so most closes need no answer.
	if !fs.hasLocks && (!access.Write || fs.volume.Settings().WriteMode != protocol.WriteThrough) {
		out.OpenFlags = fuse.FOPEN_NOFLUSH
	}
	if access.Read {
		h.Flags |= handleReads
	}
	if access.Write {
		h.Flags |= handleWrites
	}
	if access.Append {
		h.Flags |= handleAppends
	}
	var keepPages bool
	if h.Backing, keepPages = fs.useBacking(node, opened); h.Backing != 0 {
		out.OpenFlags, out.BackingID = out.OpenFlags|fuse.FOPEN_PASSTHROUGH, h.Backing
	} else if keepPages {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	// Direct writes come to us, passthrough or not. The page cache would append
	// at the length that the kernel last heard of.
	if access.Write && (access.Append || h.Backing != 0 && (opened.Meter || flags&syscall.O_DSYNC != 0)) {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
		h.Flags |= handleDirect
	}
	if out.Fh, err = fs.journal.AddHandle(h); err != nil {
		err = errors.Join(err, fs.release(h))
	}
	return out, err
}

// useBacking counts another handle of node, and returns its backing id. Without
// one, it reports whether the page cache holds this very blob.
func (fs *fileSystem) useBacking(node volume.Node, opened volume.Opened) (id int32, keepPages bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	b := fs.backings[node]
	if b == nil {
		if b = new(backing); !opened.Cached {
			b.id = fs.register(opened.Descriptor)
		}
		fs.backings[node] = b
	}
	if b.handles++; b.id == 0 {
		keepPages = fs.pages[node] == opened.Blob
		fs.pages[node] = opened.Blob
	} else {
		delete(fs.pages, node) // it may be written behind the page cache
	}
	return b.id, keepPages
}

// register hands a blob to the kernel, and returns its backing id or 0.
func (fs *fileSystem) register(descriptor int) int32 {
	if !fs.passthrough || descriptor == volume.NoDescriptor {
		return 0
	}
	id, err := fs.device.openBacking(descriptor)
	if err != nil {
		fs.config.Logger.Warn("passthrough failed, so the page cache serves", "error", err)
		fs.passthrough = false
	}
	return id
}

func (fs *fileSystem) Release(cancel <-chan struct{}, in *fuse.ReleaseIn) {
	if h, found := fs.journal.RemoveHandle(in.Fh); found {
		if err := fs.release(h); err != nil {
			fs.config.Logger.Error("cannot close a file", "error", err)
		}
	}
	if fs.hasLocks {
		ctx := fs.begin(cancel, &in.InHeader)
		defer ctx.end()
		fs.unlockAll(ctx, func(held locker.Lock) bool { return held.Handle == in.Fh })
	}
}

func (fs *fileSystem) release(h journal.Handle) error {
	node := volume.Node(h.Node)
	// This goes first: once the volume has closed the blob, the Node may get another.
	fs.mu.Lock()
	b := fs.backings[node]
	if b.handles--; b.handles == 0 {
		if delete(fs.backings, node); b.id != 0 {
			fs.device.closeBacking(b.id)
		}
	}
	fs.mu.Unlock()
	return fs.volume.Release(node, heldAccess(h))
}

// Flush comes at each close of a descriptor.
func (fs *fileSystem) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	node := nodeOf(&in.InHeader)
	defer fs.unlockAll(ctx, func(held locker.Lock) bool { return held.Node == node && held.Owner == in.LockOwner && !held.Flock })
	if fs.journal.Handle(in.Fh).Flags&handleWrites == 0 {
		return fuse.OK
	}
	return fs.status(fs.volume.Flush(ctx, node))
}

func (fs *fileSystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	n, err := fs.volume.Read(ctx, nodeOf(&in.InHeader), buffer[:in.Size], int64(in.Offset))
	return fuse.ReadResultData(buffer[:n]), fs.status(err)
}

func (fs *fileSystem) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	node, offset, direct := nodeOf(&in.InHeader), int64(in.Offset), fs.journal.Handle(in.Fh).Flags&handleDirect != 0
	var err error
	// The kernel's idea of the length may be behind the blob's. It lets nobody
	// else write meanwhile, so after a crash the same place is still the right one.
	if direct && in.Flags&syscall.O_APPEND != 0 {
		offset, err = ctx.slot().Decide(in.Unique, func() (int64, error) { return fs.volume.Length(node) })
	}
	if err == nil && in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		err = fs.dropPrivileges(node)
	}
	if err == nil {
		err = fs.volume.WriteAt(ctx, node, data, offset)
	}
	if err == nil && direct && in.Flags&syscall.O_DSYNC != 0 {
		err = fs.volume.Fsync(ctx, node)
	}
	return uint32(len(data)), fs.status(err)
}

// CopyFileRange leaves the work to the kernel, unless that would read from its page cache
// what others may have changed with passthrough. It does so for a direct handle.
func (fs *fileSystem) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	const most = 1 << 20 // programs ask again for the rest
	if from := fs.journal.Handle(in.FhIn); from.Backing == 0 || from.Flags&handleDirect == 0 {
		return 0, fuse.Status(syscall.EOPNOTSUPP)
	}
	data := make([]byte, min(in.Len, most))
	n, err := fs.volume.ReadAt(nodeOf(&in.InHeader), data, int64(in.OffIn))
	if err != nil || n == 0 {
		return 0, fs.status(err)
	}
	ctx, to := fs.begin(cancel, &in.InHeader), volume.Node(in.NodeIdOut)
	defer ctx.end()
	err = fs.volume.WriteAt(ctx, to, data[:n], int64(in.OffOut))
	if err == nil && fs.journal.Handle(in.FhOut).Flags&handleDirect != 0 { // it may have O_DSYNC
		err = fs.volume.Fsync(ctx, to)
	}
	return uint32(n), fs.status(err)
}

func (fs *fileSystem) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	return fs.status(fs.volume.Fsync(ctx, nodeOf(&in.InHeader)))
}

func (fs *fileSystem) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	return fs.status(fs.volume.Allocate(ctx, nodeOf(&in.InHeader), in.Mode, int64(in.Offset), int64(in.Length)))
}

func (fs *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	offset, err := fs.volume.Seek(nodeOf(&in.InHeader), int64(in.Offset), int(in.Whence))
	out.Offset = uint64(offset)
	return fs.status(err)
}
