package fusefs

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/locker"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// The kernel sends none of these requests for a volume that had Node locks when it was
// mounted. It then keeps the locks itself.

func lockOf(in *fuse.LkIn) locker.Lock {
	lock := locker.Lock{
		Lock:  protocol.Lock{Start: in.Lk.Start, End: in.Lk.End},
		Owner: in.Owner, Pid: in.Lk.Pid, Node: nodeOf(&in.InHeader), Handle: in.Fh,
	}
	lock.Exclusive, lock.Flock = in.Lk.Typ == syscall.F_WRLCK, in.LkFlags&fuse.FUSE_LK_FLOCK != 0
	return lock
}

func (fs *fileSystem) GetLk(cancel <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	blocker, blocked, err := fs.config.Locker.Test(ctx, lockOf(in))
	out.Lk = fuse.FileLock{Start: blocker.Start, End: blocker.End, Pid: blocker.Pid, Typ: syscall.F_RDLCK}
	if !blocked {
		out.Lk.Typ = syscall.F_UNLCK
	} else if blocker.Exclusive {
		out.Lk.Typ = syscall.F_WRLCK
	}
	return fs.status(err)
}

func (fs *fileSystem) SetLk(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.setLock(cancel, in, false)
}

func (fs *fileSystem) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.setLock(cancel, in, true)
}

func (fs *fileSystem) setLock(cancel <-chan struct{}, in *fuse.LkIn, wait bool) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	want := lockOf(in)
	if in.Lk.Typ != syscall.F_UNLCK {
		// As on a local disk any signal ends a wait for a lock, and the kernel restarts the call if it may.
		ctx.anySignal = wait
		return fs.status(fs.config.Locker.Lock(ctx, want, wait))
	}
	finish := fs.config.Locker.Unlock(want.Node, func(held locker.Lock) bool { return held.Owner == want.Owner && held.Flock == want.Flock }, want.Lock)
	finish(ctx)
	return fuse.OK
}

// mayEndLocks reports whether each close of a new handle must be heard of, since it ends the
// fcntl locks of its process. That costs a request, and a close then waits while Venus restarts.
// So it is for the handles that programs usually lock. The locks of the others end at their release.
func (fs *fileSystem) mayEndLocks(node volume.Node, access volume.Access) bool {
	updates := access.Read && access.Write && !access.Truncate
	return fs.hasLocks && (updates || fs.config.Locker.IsLocked(node) || fs.volume.Settings().Locks == protocol.ClusterLocks)
}

// unlockAll gives up the locks on a file that a close ends, as Locker.Unlock does.
func (fs *fileSystem) unlockAll(node volume.Node, match func(locker.Lock) bool) (finish func(context.Context)) {
	return fs.config.Locker.Unlock(node, match, locker.WholeFile)
}
