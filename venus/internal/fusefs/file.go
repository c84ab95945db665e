package fusefs

import (
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/journal"
	"github.com/kubecoda/kubecoda/venus/internal/locker"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// The flags of a journal.Handle.
const (
	handleReads = 1 << iota
	handleWrites
	// handleDirect is set if the handle's reads and writes bypass the page cache.
	handleDirect
	handleAppends
	handleTruncates
)

// passthroughFrom is the length from which the kernel reads a blob by itself. For a smaller
// file, handing the blob over costs more than it saves.
const passthroughFrom = 1 << 20

func accessOf(flags uint32) volume.Access {
	mode, truncate := flags&syscall.O_ACCMODE, flags&syscall.O_TRUNC != 0
	return volume.Access{
		Read: mode != syscall.O_WRONLY, Write: mode != syscall.O_RDONLY || truncate,
		Append: flags&syscall.O_APPEND != 0, Truncate: truncate, NoFollow: flags&syscall.O_NOFOLLOW != 0,
	}
}

func heldAccess(h journal.Handle) volume.Access {
	return volume.Access{
		Read: h.Flags&handleReads != 0, Write: h.Flags&handleWrites != 0,
		Append: h.Flags&handleAppends != 0, Truncate: h.Flags&handleTruncates != 0,
	}
}

func flagsOf(access volume.Access) uint32 {
	flag := func(isSet bool, bit uint32) uint32 {
		if isSet {
			return bit
		}
		return 0
	}
	return flag(access.Read, handleReads) | flag(access.Write, handleWrites) | flag(access.Append, handleAppends) | flag(access.Truncate, handleTruncates)
}

func (fs *fileSystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	node, access := nodeOf(&in.InHeader), accessOf(in.Flags)
	if fs.hasPassthrough() {
		access.PassthroughFrom = passthroughFrom
	}
	var opened volume.Opened
	open := func() (err error) {
		if in.Mode&fuse.OPEN_KILL_SUIDGID != 0 {
			err = fs.dropPrivileges(node)
		}
		if err == nil {
			opened, err = fs.volume.OpenFile(ctx, node, access)
		}
		return err
	}
	err := fs.whileOpening(ctx, node, access, open)
	if errors.Is(err, syscall.ESTALE) && !access.Write {
		if err = fs.refill(ctx, node); err == nil {
			err = open()
		}
	}
	if err != nil {
		return fs.status(err)
	}
	// The page cache reads only up to the length that it knows, which may be another version's.
	if !fs.notifier.isSettled() {
		fs.notifier.forgetAttributes(node)
	}
	*out, err = fs.handleFor(in.Unique, node, opened, false)
	return fs.status(err)
}

func (fs *fileSystem) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	var (
		dir    = nodeOf(&in.InHeader)
		attr   volume.Attr
		opened volume.Opened
	)
	err := fs.byPath(ctx, func() (err error) {
		attr, opened, err = fs.volume.Create(ctx.once(), dir, name, fs.inGroup(&in.InHeader, traitsOf(&in.InHeader, in.Mode)), accessOf(in.Flags))
		// Another node's file has come since the kernel found the name free. On
		// ESTALE it looks again, and opens that file.
		if errors.Is(err, syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
			return syscall.ESTALE
		}
		return err
	}, sharing.Target{Node: dir, Name: name})
	if err == nil {
		out.OpenOut, err = fs.handleFor(in.Unique, attr.Node, opened, true)
	}
	return fs.replyEntry(&out.EntryOut, attr, err)
}

// handleFor answers the call that has opened or made a file, or else releases the file.
func (fs *fileSystem) handleFor(call uint64, node volume.Node, opened volume.Opened, isNew bool) (out fuse.OpenOut, err error) {
	access := opened.Access
	h := journal.Handle{Call: call, Node: uint64(node), Flags: flagsOf(access)}
	out.OpenFlags = fs.choosePath(&h, opened, isNew)
	out.BackingID = h.Backing
	// Writes are in the blob when they return, so most closes need no answer. That of a
	// rewrite does: the rewrite would be undone if its release were lost.
	isRewrite := access.Truncate && !isNew
	if !fs.mayEndLocks(node, access) && !isRewrite && (!access.Write || fs.volume.Settings().WriteMode != protocol.WriteThrough) {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	if out.Fh, err = fs.journal.AddHandle(h); err != nil {
		err = errors.Join(err, fs.release(h))
	}
	return out, err
}

func (fs *fileSystem) Release(cancel <-chan struct{}, in *fuse.ReleaseIn) {
	h := fs.journal.Handle(in.Fh)
	err := fs.volume.Closing(volume.Node(h.Node), heldAccess(h))
	if h, found := fs.journal.RemoveHandle(in.Fh); found {
		err = errors.Join(err, fs.release(h))
	}
	if err != nil {
		fs.config.Logger.Error("cannot close a file", "error", err)
	}
	finish := fs.unlockAll(volume.Node(h.Node), func(held locker.Lock) bool { return held.Handle == in.Fh })
	fs.server.releases.end(in.Unique)
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	finish(ctx)
}

// isOrdered reports whether the release of a handle logs writes or gives up locks.
func (fs *fileSystem) isOrdered(h journal.Handle) bool {
	return h.Flags&handleWrites != 0 || fs.hasLocks && fs.config.Locker.HasLocks(volume.Node(h.Node), h.ID)
}

func (fs *fileSystem) release(h journal.Handle) error {
	// This goes first: once the volume has closed the blob, the Node may get another.
	fs.leavePath(h)
	return fs.volume.Release(volume.Node(h.Node), heldAccess(h))
}

// Flush comes at each close of a descriptor.
func (fs *fileSystem) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	node := nodeOf(&in.InHeader)
	defer func() {
		finish := fs.unlockAll(node, func(held locker.Lock) bool { return held.Owner == in.LockOwner && !held.Flock })
		finish(ctx)
	}()
	access := heldAccess(fs.journal.Handle(in.Fh))
	if !access.Write {
		return fuse.OK
	}
	err := fs.volume.Flush(ctx, node)
	if access.Truncate {
		fs.awaitRelease(node, in.Fh)
	}
	return fs.status(err)
}

// releaseWithin is how soon after its last flush the kernel releases a handle.
const releaseWithin = 20 * time.Millisecond

// awaitRelease tells the volume if a flush turns out not to have been a handle's last.
func (fs *fileSystem) awaitRelease(node volume.Node, handle uint64) {
	flushed := time.Now()
	fs.server.workers.Go(func() {
		time.Sleep(releaseWithin)
		if fs.ctx.Err() != nil || fs.journal.Handle(handle).ID == 0 {
			return
		}
		if err := fs.volume.AwaitedRelease(node, flushed); err != nil {
			fs.config.Logger.Error("cannot note that a file is still being written", "error", err)
		}
	})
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
	pass, err := fs.enterToWrite(ctx, in, data)
	if err != nil {
		return 0, fs.status(err)
	}
	write := fs.volume.WriteAt
	// The kernel's idea of the length may be behind the blob's. It lets nobody
	// else write meanwhile, so after a crash the same place is still the right one.
	if in.Flags&syscall.O_APPEND != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0 {
		offset, err = ctx.slot().Decide(in.Unique, func() (int64, error) { return fs.volume.Length(node) })
		write = fs.volume.Append
	}
	if offset != int64(in.Offset) { // the page cache has these bytes in the wrong place
		defer fs.notifier.Invalidate(volume.Invalidation{Nodes: []volume.Placed{{Node: node}}, Pages: []volume.Node{node}})
	}
	if err == nil && in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		err = fs.dropPrivileges(node)
	}
	if err == nil {
		err = write(ctx, node, data, offset)
	}
	pass.End(nil)
	// The kernel syncs for O_DSYNC only what goes through its page cache.
	if err == nil && direct && in.Flags&syscall.O_DSYNC != 0 {
		err = fs.volume.Fsync(ctx, node)
	}
	return uint32(len(data)), fs.status(err)
}

// CopyFileRange leaves the work to the kernel, unless that would read from its page cache
// what a mapping of the blob may have changed. It does so for a direct handle.
func (fs *fileSystem) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	const most = 1 << 20 // programs ask again for the rest
	if from := fs.journal.Handle(in.FhIn); from.Backing == 0 || from.Flags&handleDirect == 0 {
		return 0, fuse.Status(syscall.EOPNOTSUPP)
	}
	ctx, to := fs.begin(cancel, &in.InHeader), volume.Node(in.NodeIdOut)
	defer ctx.end()
	data := make([]byte, min(in.Len, most))
	n, err := fs.volume.Read(ctx, nodeOf(&in.InHeader), data, int64(in.OffIn))
	if err != nil || n == 0 {
		return 0, fs.status(err)
	}
	write := func() error { return fs.volume.WriteAt(ctx, to, data[:n], int64(in.OffOut)) }
	err = fs.byHandle(ctx, write, sharing.Target{Node: to, Intent: sharing.Edit})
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
	node := nodeOf(&in.InHeader)
	allocate := func() error { return fs.volume.Allocate(ctx, node, in.Mode, int64(in.Offset), int64(in.Length)) }
	return fs.status(fs.byHandle(ctx, allocate, sharing.Target{Node: node, Intent: sharing.Edit}))
}

func (fs *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	offset, err := fs.volume.Seek(nodeOf(&in.InHeader), int64(in.Offset), int(in.Whence))
	out.Offset = uint64(offset)
	return fs.status(err)
}
